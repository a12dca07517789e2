import { connect, createServer, type Socket } from 'node:net';
import { HOST, listen } from './ports.js';

export type Direction = 'request' | 'reply';
/** Sees each chunk. It returns what to pass on, nothing to swallow it, or 'cut' to drop the link. */
export type Tamper = (
  chunk: Buffer,
  direction: Direction,
) => Buffer | undefined | 'cut' | Promise<Buffer | undefined | 'cut'>;

/** A TCP relay between a client and a provider, which can be made to misbehave. */
export class Relay {
  port = 0;
  connections = 0;
  tamper: Tamper = (chunk) => chunk;
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (client) => this.accept(client));

  private constructor(public targetPort: number) {}

  static async start(targetPort: number) {
    const relay = new Relay(targetPort);
    relay.port = await listen(relay.server);
    return relay;
  }

  get address() {
    return `${HOST}:${this.port}`;
  }

  /** Tampers with the next chunk in one direction, and no others. */
  once(wanted: Direction, tamper: Tamper) {
    this.tamper = (chunk, direction) => {
      if (direction !== wanted) return chunk;
      this.tamper = (next) => next;
      return tamper(chunk, direction);
    };
  }

  cut() {
    for (const socket of this.sockets) socket.destroy();
  }

  close() {
    this.server.close();
    this.cut();
  }

  private accept(client: Socket) {
    this.connections++;
    const provider = connect({ host: HOST, port: this.targetPort, noDelay: true });
    this.forward(client, provider, 'request');
    this.forward(provider, client, 'reply');
  }

  private forward(from: Socket, to: Socket, direction: Direction) {
    let queue = Promise.resolve();
    this.sockets.add(from);
    from.on('error', () => undefined);
    from.on('data', (chunk: Buffer) => {
      const verdict = this.tamper(chunk, direction);
      queue = queue.then(async () => {
        const passed = await verdict;
        if (passed === 'cut') for (const socket of [from, to]) socket.destroy();
        else if (passed) to.write(passed);
      });
    });
    from.on('close', () => {
      this.sockets.delete(from);
      void queue.then(() => to.destroySoon());
    });
  }
}
