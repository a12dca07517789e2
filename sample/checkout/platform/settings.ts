/** Reads a variable that the process cannot work without. */
export function setting(name: string): string {
  const value = process.env[name];
  if (!value) throw new Error(`Set ${name}. sample/checkout/README.md says what it holds.`);
  return value;
}
