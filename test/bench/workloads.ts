import { isDeepStrictEqual } from 'node:util';
import { seededRandom } from '../support/random.js';

const order = (index: number) => ({
  id: 100_000 + index,
  customer: `customer-${index % 97}`,
  sku: `SKU-${7000 + index}`,
  quantity: 1 + (index % 9),
  price: 19.99 + index,
  paid: index % 2 === 0,
  note: 'leave at the front desk',
});

/** A thousand objects of 4 to 10 fields, no two with the same keys. */
function shapes() {
  const random = seededRandom(1);
  return Array.from({ length: 1000 }, (_, id) => {
    const keys = Array.from({ length: 3 + (id % 7) }, () => `field${Math.floor(random() * 500)}`);
    return {
      id,
      fields: Object.fromEntries([`shape${id}`, ...keys].map((key) => [key, `value ${id}`])),
    };
  });
}

export interface Workload {
  title: string;
  pattern: 'echo' | 'list' | 'blob' | 'validated' | 'shapes';
  inFlight: number;
  /** Sent in turn. */
  payloads: any[];
  /** The check on every reply. One reply in a thousand is also compared in full. */
  matches(sent: any, reply: any): boolean;
}

const orders = Array.from({ length: 64 }, (_, index) => order(index));
const hasSameId = (sent: any, reply: any) => sent.id === reply.id;
const small = { pattern: 'echo', payloads: orders, matches: hasSameId } as const;
/** JSON turns a Buffer into `{ type, data }`. */
const bytesOf = (reply: any) => (Buffer.isBuffer(reply) ? reply : reply.data);

export const WORKLOADS: Record<string, Workload> = {
  small1: { ...small, title: 'small, 1 in flight', inFlight: 1 },
  small128: { ...small, title: 'small, 128 in flight', inFlight: 128 },
  list: {
    title: 'list of 100 rows, 16 in flight',
    pattern: 'list',
    inFlight: 16,
    payloads: [Array.from({ length: 100 }, (_, index) => order(index))],
    matches: (sent, reply) => reply.length === sent.length && reply[99].id === sent[99].id,
  },
  blob: {
    title: '64 KiB Buffer, 4 in flight',
    pattern: 'blob',
    inFlight: 4,
    payloads: [
      Buffer.from(Array.from({ length: 65_536 }, seededRandom(2)).map((share) => share * 256)),
    ],
    matches: (sent, reply) =>
      bytesOf(reply).length === sent.length && bytesOf(reply)[65_535] === sent[65_535],
  },
  validated: {
    ...small,
    title: 'ValidationPipe and interceptor, 128 in flight',
    pattern: 'validated',
    inFlight: 128,
  },
  shapes: {
    title: '1,000 shapes, 128 in flight',
    pattern: 'shapes',
    inFlight: 128,
    payloads: shapes(),
    matches: hasSameId,
  },
};

export function matchesInFull(sent: unknown, reply: unknown) {
  return Buffer.isBuffer(sent)
    ? sent.equals(Buffer.from(bytesOf(reply)))
    : isDeepStrictEqual(sent, reply);
}
