import { segmentsMatch } from '../../core/index.js';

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
          other.length - one.length ||
          (rankOf(one) < rankOf(other) ? -1 : 1),
      );
  }

  /** The handler's pattern that a caller's pattern falls under. An object pattern falls under none. */
  match(pattern: string): string | undefined {
    if (pattern.length > MAX_MATCHED_CHARS || pattern.startsWith('{')) return undefined;
    const segments = pattern === '' ? [] : pattern.split('.');
    return this.templates.find((template) => segmentsMatch(template, segments, '#'))?.join('.');
  }
}

/** Text by which `order.*` sorts ahead of `*.created`, since its literal comes earlier. No two templates tie. */
function rankOf(template: readonly string[]): string {
  return `${template.map((segment) => ['*', '#'].indexOf(segment) + 1).join('')} ${template.join('.')}`;
}

function count(segments: readonly string[], wanted: string): number {
  return segments.filter((segment) => segment === wanted).length;
}

function literalsIn(segments: readonly string[]): number {
  return segments.length - count(segments, '*') - count(segments, '#');
}
