import { generate } from 'selfsigned';

/** A self-signed certificate for 127.0.0.1, which is also its own authority. */
export async function makeCertificate(commonName: string) {
  const made = await generate([{ name: 'commonName', value: commonName }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [{ name: 'subjectAltName', altNames: [{ type: 7, ip: '127.0.0.1' }] }],
  });
  return { key: made.private, cert: made.cert };
}
