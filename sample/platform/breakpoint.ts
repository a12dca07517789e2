// Lets the tour stop a provider at an exact line, to kill it there. A real service has no need of this.
import type { Database } from 'nestwire/sql';

let isSet = false;
let isReached = false;

process.on('message', (message) => {
  if (message !== 'set breakpoint') return;
  isSet = true;
  process.send?.('breakpoint set');
});

/** If the launcher has set the breakpoint, the provider stops just after this call's commit. */
export function breakAfterCommit(): void {
  isReached = isSet;
}

/** At the breakpoint it tells the launcher so, and never answers. */
export function withBreakpoint(database: Database): Database {
  return {
    ...database,
    async transaction(work, options) {
      const result = await database.transaction(work, options);
      if (isReached) await new Promise(() => process.send?.('at breakpoint'));
      return result;
    },
  };
}
