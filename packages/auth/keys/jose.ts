import type * as jose from 'jose' with { 'resolution-mode': 'import' };

export type Jose = typeof jose;

/** Loads the optional package. `feature` says what needs it. */
export async function loadJose(feature: string): Promise<Jose> {
  const failures: unknown[] = [];
  // Only the CommonJS build has a `__filename`.
  const loaders = typeof __filename === 'string' ? [importJose, requireFromNode] : [importJose];
  for (const load of loaders) {
    try {
      return await load();
    } catch (error) {
      failures.push(error);
    }
  }
  const needs = `WireAuthModule: ${feature} needs the package "jose"`;
  const cause = failures.find((failure) => !isMissing(failure));
  if (!cause) throw new Error(`${needs}. Install it.`, { cause: failures[0] });
  throw new Error(
    `${needs}, which is installed but could not be loaded: ${firstLineOf(cause)}. It is an ES module. Under Jest, you can have it compiled: see "Jest and jose" in nestwire's docs/testing.md.`,
    { cause },
  );
}

function importJose(): Promise<Jose> {
  return import('jose');
}

/**
 * In the CommonJS build, `import()` is compiled to `require`. Jest puts its own `require` there, which
 * fails on an ES module such as jose with "Unexpected token 'export'". Node's own can load it. Jest
 * also replaces what `node:module` exports, so that is asked of the process.
 */
function requireFromNode(): Jose {
  return process.getBuiltinModule('node:module').createRequire(__filename)('jose') as Jose;
}

/** A file that is missing inside jose has the same code, and a message that names that file. */
function isMissing(error: unknown): boolean {
  return /(Cannot find|Could not resolve) (module |package )?["']jose["']/.test(firstLineOf(error));
}

/** Under Jest, Node's errors come from another realm, and are not instances of `Error`. */
function firstLineOf(error: unknown): string {
  return String((error as Error | undefined)?.message ?? error).split('\n')[0];
}
