import jwt, { type SignOptions } from 'jsonwebtoken';

export const SECRET = 'a secret for tests, of more than thirty-two bytes';

/** An `authorization` header. */
export function tokenFor(
  sub: unknown,
  claims: object = {},
  key: jwt.Secret = SECRET,
  options: SignOptions = {},
) {
  return `Bearer ${jwt.sign({ sub, exp: Math.floor(Date.now() / 1000) + 600, ...claims }, key, options)}`;
}
