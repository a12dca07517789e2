/** A longer pattern matches only exactly, which bounds the work that a caller can ask for. */
const MAX_MATCHED_CHARS = 1024;

/** Matches dotted patterns as an AMQP topic exchange does: `*` is one segment, and `#` any number. */
export class Wildcards {
  /** The most specific first, so that the order in which modules are imported decides nothing. */
  private readonly templates: readonly (readonly string[])[];

  /** Patterns with no wildcard, and object patterns, are ignored. */
  constructor(patterns: Iterable<string>) {
    this.templates = [...patterns]
      .filter((pattern) => typeof pattern === 'string' && !pattern.startsWith('{'))
      .map((pattern) => pattern.split('.'))
      .filter((segments) => literalsIn(segments) < segments.length)
      .sort(
        (one, other) =>
          literalsIn(other) - literalsIn(one) ||
          count(one, '#') - count(other, '#') ||
          other.length - one.length,
      );
  }

  /** The handler's pattern that a caller's pattern falls under. */
  match(pattern: string): string | undefined {
    if (pattern.length > MAX_MATCHED_CHARS) return undefined;
    const segments = pattern === '' ? [] : pattern.split('.');
    return this.templates.find((template) => matches(template, segments))?.join('.');
  }
}

function count(segments: readonly string[], wanted: string): number {
  return segments.filter((segment) => segment === wanted).length;
}

function literalsIn(segments: readonly string[]): number {
  return segments.length - count(segments, '*') - count(segments, '#');
}

/** After a mismatch only the latest `#` takes one more segment. An earlier one could gain nothing by it. */
function matches(template: readonly string[], segments: readonly string[]): boolean {
  let [at, next] = [0, 0];
  let [afterHash, takenUpTo] = [-1, 0];
  while (next < segments.length) {
    if (template[at] === '#') [afterHash, takenUpTo] = [++at, next];
    else if (template[at] === '*' || template[at] === segments[next])
      [at, next] = [at + 1, next + 1];
    else if (afterHash < 0) return false;
    else [at, next] = [afterHash, ++takenUpTo];
  }
  return template.slice(at).every((segment) => segment === '#');
}
