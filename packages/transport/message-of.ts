/** What to log of an error from a store or a registry. Its other fields may hold keys and records. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : 'it threw something that is not an Error';
}
