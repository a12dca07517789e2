// Lets the tour stop a provider at an exact line, to kill it there. A real service has no need of this.
import type { Database } from 'nestwire/sql';

let isSet = false;

process.on('message', (message) => {
  if (message !== 'set breakpoint') return;
  isSet = true;
  process.send?.('breakpoint set');
});

/** Once the launcher has set the breakpoint, the next commit tells it so, and is never answered. */
export function withBreakpoint(database: Database): Database {
  return {
    ...database,
    async transaction(work, options) {
      const result = await database.transaction(work, options);
      if (isSet) await new Promise(() => process.send?.('at breakpoint'));
      return result;
    },
  };
}
