import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';

/**
 * scrypt's N, r and p, which take about 32 MiB and a fifth of a second. Each hash records its own
 * costs, so raising these leaves old passwords working.
 */
const COSTS = [2 ** 15, 8, 3];

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16).toString('base64url');
  return [
    'scrypt',
    ...COSTS,
    salt,
    (await derive(password, salt, COSTS)).toString('base64url'),
  ].join('$');
}

/**
 * For an unknown user, `stored` is undefined. It still hashes the password before it says no, so
 * that the time taken does not show who has an account.
 */
export async function verifyPassword(
  password: string,
  stored: string | undefined,
): Promise<boolean> {
  if (stored === undefined) return hashPassword(password).then(() => false);
  const [, cost, blockSize, parallelism, salt, hash] = stored.split('$');
  const derived = await derive(password, salt, [cost, blockSize, parallelism].map(Number));
  return timingSafeEqual(derived, Buffer.from(hash, 'base64url'));
}

function derive(password: string, salt: string, [N, r, p]: number[]): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password.normalize('NFKC'), salt, 32, { N, r, p, maxmem: 256 * N * r }, (error, key) =>
      error ? reject(error) : resolve(key),
    );
  });
}
