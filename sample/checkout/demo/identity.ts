import { generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import jwt from 'jsonwebtoken';

export type ServiceName = 'orders' | 'payments';

const PERMISSIONS_OF_SERVICE = { orders: ['payment:create'], payments: ['order:settle'] };

/** Stands in for your identity provider. The services are given only its public key. */
export class Identity {
  private readonly keys = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  private readonly folder = mkdtempSync(join(tmpdir(), 'checkout-'));
  readonly publicKey = this.keys.publicKey.export({ type: 'spki', format: 'pem' });

  tokenFor(sub: string, permissions: string[]): string {
    return jwt.sign({ sub, permissions }, this.keys.privateKey, {
      algorithm: 'ES256',
      audience: 'checkout',
      expiresIn: '1d',
    });
  }

  shopperHeaders(customer: string): { authorization: string } {
    return { authorization: `Bearer ${this.tokenFor(customer, ['order:create', 'order:read'])}` };
  }

  /** Writes a service's own token, and returns the path of the file. */
  writeServiceToken(service: ServiceName, sub: string = service): string {
    const path = join(this.folder, service);
    writeFileSync(path, this.tokenFor(sub, PERMISSIONS_OF_SERVICE[service]));
    return path;
  }

  close(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }
}
