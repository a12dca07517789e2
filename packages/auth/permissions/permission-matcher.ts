import { segmentsMatch } from '../../transport/index.js';

/**
 * Whether a grant covers a permission. Both are split into segments, at `/` if they start with one
 * and else at `:`. In a grant, `*` stands for one segment and `**` for any number; `*` or `/all`
 * alone covers everything.
 */
export function grantCovers(grant: string, permission: string): boolean {
  if (grant === permission || grant === '*' || grant === '/all') return true;
  const isPath = grant.startsWith('/');
  if (!grant.includes('*') || isPath !== permission.startsWith('/')) return false;
  const separator = isPath ? '/' : ':';
  return segmentsMatch(grant.split(separator), permission.split(separator), '**');
}
