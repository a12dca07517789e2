// Compiled against the built package. Each `@ts-expect-error` fails the build if its line compiles.
import type { Readable } from 'node:stream';
import { defineService, type Remote, WireService } from 'nestwire';
import type { Observable } from 'rxjs';

interface Api {
  get(id: string, verbose?: boolean): { total: number };
  save(total: number): Promise<void>;
  watch(id: string): Observable<number>;
}

const Contract = defineService<Api>('api', { get: 'call', save: 'call', watch: 'stream' });
// @ts-expect-error -- the list is incomplete
defineService<Api>('api', { get: 'call', watch: 'stream' });
// @ts-expect-error -- there is no such method
defineService<Api>('api', { get: 'call', save: 'call', watch: 'stream', drop: 'call' });
// @ts-expect-error -- a stream is listed as a call
defineService<Api>('api', { get: 'call', save: 'call', watch: 'call' });
// @ts-expect-error -- a call is listed as a stream
defineService<Api>('api', { get: 'stream', save: 'call', watch: 'stream' });
// @ts-expect-error -- a rest parameter
defineService<{ sum(...parts: number[]): number }>('api', { sum: 'call' });
// @ts-expect-error -- a reserved name
defineService<{ onModuleInit(): void }>('api', { onModuleInit: 'call' });
defineService<{ loose(): any; fails(): never }>('api', { loose: 'call', fails: 'call' });

// @ts-expect-error -- the controller lacks methods
@WireService(Contract)
class Incomplete {}

declare const remote: Remote<Api>;
const got: Promise<{ total: number }> = remote.withOptions({ timeoutMs: 5 }).get('a', true);
const saved: Promise<void> = remote.save(1);
const watched: Observable<number> = remote.watch('a');
// @ts-expect-error -- there is no such method
void remote.drop('a');
// @ts-expect-error -- the argument has the wrong type
void remote.get(1);
// @ts-expect-error -- an argument is missing
void remote.save();
// @ts-expect-error -- a call gives a Promise
const direct: { total: number } = remote.get('a');
// @ts-expect-error -- there is no such option
remote.withOptions({ timeout: 5 });

interface Files {
  rows(): AsyncGenerator<number>;
  file(): Promise<Readable>;
}
defineService<Files>('files', { rows: 'stream', file: 'stream' });
// @ts-expect-error -- a generator is listed as a call
defineService<Files>('files', { rows: 'call', file: 'stream' });
declare const files: Remote<Files>;
const rows: AsyncIterable<number> = files.withOptions({ input: files.file() }).rows();
// @ts-expect-error -- the values have another type
const words: AsyncIterable<string> = files.rows();

interface Either {
  total(): number | Promise<number>;
}
@WireService(defineService<Either>('either', { total: 'call' }))
export class Awaiting implements Either {
  async total() {
    return 1;
  }
}
declare const either: Remote<Either>;
export const total: Promise<number> = either.total();

const Prices = defineService<{ of(sku: string): { cents: number }; count(): Promise<number> }>(
  'prices',
  { of: 'call', count: 'call' },
);
class Counting {
  async count() {
    return 1;
  }
}
@WireService(Prices)
export class AsyncForPlain extends Counting {
  async of(sku: string, _context?: object) {
    return { cents: sku.length };
  }
}
// @ts-expect-error -- the Promise has another value
@WireService(Prices)
export class WrongResult extends Counting {
  async of(sku: string) {
    return { cents: sku };
  }
}
// @ts-expect-error -- the parameter has another type
@WireService(Prices)
export class WrongParameter extends Counting {
  async of(cents: number) {
    return { cents };
  }
}
// @ts-expect-error -- it needs an argument that no caller sends
@WireService(Prices)
export class MoreParameters extends Counting {
  async of(_sku: string, cents: number) {
    return { cents };
  }
}

export { rows, words, direct, got, Incomplete, saved, watched };
