import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { settings } from '../platform/settings.js';
import type { Link } from '../shop.js';

/** A TCP relay that plays a bad network: it can drop the connection in place of a reply. */
export class LossyLink implements Link {
  address = '';
  /** Asked about each piece of a reply. */
  shouldLose: (reply: Buffer) => boolean = () => false;
  private port = 0;
  private readonly server = createServer({ noDelay: true }, (gateway) =>
    this.relay(gateway),
  ).unref();

  static async open(): Promise<LossyLink> {
    const link = new LossyLink();
    await once(link.server.listen(0, settings.host), 'listening');
    link.address = `${settings.host}:${(link.server.address() as AddressInfo).port}`;
    return link;
  }

  connectTo(port: number): void {
    this.port = port;
  }

  private relay(gateway: Socket): void {
    const provider = connect({ host: settings.host, port: this.port, noDelay: true });
    gateway.pipe(provider);
    provider.on('data', (reply: Buffer) =>
      this.shouldLose(reply) ? gateway.destroy() : gateway.write(reply),
    );
    provider.on('error', () => undefined).on('close', () => gateway.destroySoon());
    gateway.on('error', () => undefined).on('close', () => provider.destroy());
  }
}
