import { readdirSync, readFileSync } from 'node:fs';

const SOURCES = readdirSync('packages', { recursive: true, encoding: 'utf8' })
  .map((path) => `packages/${path.replaceAll('\\', '/')}`)
  .filter((path) => path.endsWith('.ts') && !path.endsWith('.test.ts'));

export interface SourceExample {
  /** The file, and the line at which the comment starts. */
  readonly place: string;
  /** The exported name that the comment is on. Undefined for a member, or a name that is not exported. */
  readonly owner: string | undefined;
  readonly code: string;
}

const EXPORTED_NAME = /^\s*export (?:abstract |async )?(?:class|function|const|interface) (\w+)/;
const LINE_COMMENTS = /^(\s*\/\/.*)*\s*/;
/** A class's decorators, such as `@Injectable()`, stand between it and its comment. */
const DECORATORS = /^(\s*@\w+\([^]*?\)$)+/m;

/** An example with no fence is all code. A fence of another language, such as `text`, is not checked. */
function codeIn(example: string): string[] {
  if (!example.includes('```')) return [`${example.trim()}\n`];
  return Array.from(example.matchAll(/```(\w*)\n([^]*?)```/g))
    .filter(([, language]) => ['', 'ts', 'typescript'].includes(language))
    .map(([, , code]) => code);
}

/**
 * Every `@example` in a file's TSDoc. They are found by text, since TypeScript's own parser would take a
 * decorator in an example, such as `@MessagePattern`, for the next tag.
 */
function examplesIn(path: string): SourceExample[] {
  const text = readFileSync(path, 'utf8');
  return Array.from(text.matchAll(/^ *\/\*\*([^]*?)\*\//gm)).flatMap((match) => {
    const place = `${path}:${text.slice(0, match.index).split('\n').length}`;
    const after = text.slice(match.index + match[0].length).replace(LINE_COMMENTS, '');
    const declaration = after.startsWith('@') ? after.replace(DECORATORS, '') : after;
    const owner = EXPORTED_NAME.exec(declaration)?.[1];
    const [, ...examples] = match[1].replace(/^ *\* ?/gm, '').split(/(?<![`\w])@example\b/);
    return examples.flatMap(codeIn).map((code) => ({ place, owner, code }));
  });
}

export const SOURCE_EXAMPLES = SOURCES.flatMap(examplesIn);
