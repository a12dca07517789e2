/**
 * What a handler waits for.
 * - `pool`: so many slots, taken in order, as a database's connections are.
 * - `processor`: so many cores, which all running calls share.
 * - `unlimited`: nothing that other calls use, as in a long poll.
 */
export type ResourceKind = 'pool' | 'processor' | 'unlimited';

/**
 * How the work of one call is drawn.
 * - `cache`: some calls are hits, and need no resource.
 * - `partlyLate`: some calls outlast the deadline by nature.
 */
export type Shape = 'constant' | 'exponential' | 'longTail' | 'cache' | 'partlyLate';

/** In percent. Goodput must reach its two figures, and harm must stay within its one. */
export interface Targets {
  medianGoodput: number;
  worstGoodput: number;
  worstHarm: number;
}

/** One kind of traffic, from which each seed draws a scenario. */
export interface Family {
  kinds: ResourceKind[];
  shapes: Shape[];
  /** The range of the load in the time of trouble, as a multiple of the capacity. */
  load: [number, number];
  maxProviders: number;
  maxPatterns: number;
  /** The chance that a scenario's calls have different deadlines. */
  mixedDeadlines: number;
  /** How many more groups of patterns there are, each with a healthy resource of its own. */
  neighbours: number;
  /** What else happens in the time of trouble. A spike and a hang end, and the rest do not. */
  event?: 'spike' | 'hang' | 'slower';
  /** Some calls fail at once, as a guard's refusals do, and some after their work, as a 404 does. */
  hasFailures?: boolean;
  /**
   * - `mixed`: some calls of each pattern have a key, and some of those are replays.
   * - `troubled`: the keyed calls are the group in trouble, and the same patterns' other calls are its neighbour.
   */
  keys?: 'mixed' | 'troubled';
  /** A caller whom every provider has refused waits and tries again, and some resend a slow call. */
  hasPersistentCallers?: boolean;
  /** A handler stops at its deadline, as one that follows `context.signal` or returns an Observable does. */
  stopsAtDeadline?: boolean;
  /** Calls come in bursts, with idle times between, as from a job that fans out. */
  hasBursts?: boolean;
  /** The providers start in the overload, and their first answers are slow, as while a pool connects. */
  startsCold?: boolean;
  /** Each group of patterns is quicker than the one before, and has shorter deadlines to match. */
  hasQuickNeighbours?: boolean;
  targets: Targets;
}

const QUEUED_SHAPES: Shape[] = ['constant', 'exponential', 'longTail'];
const ALL_SHAPES: Shape[] = [...QUEUED_SHAPES, 'cache', 'partlyLate'];

const OVERLOADED: Omit<Family, 'targets'> = {
  kinds: ['pool'],
  shapes: QUEUED_SHAPES,
  load: [1.2, 10],
  maxProviders: 16,
  maxPatterns: 100,
  mixedDeadlines: 0,
  neighbours: 0,
};
const QUIET: Partial<Family> = { load: [0.3, 0.8], mixedDeadlines: 0.3 };
const NO_QUEUE: Partial<Family> = { kinds: ['unlimited'], shapes: ALL_SHAPES, mixedDeadlines: 0.3 };

function family(
  traits: Partial<Family>,
  [medianGoodput, worstGoodput, worstHarm]: [number, number, number],
): Family {
  return { ...OVERLOADED, ...traits, targets: { medianGoodput, worstGoodput, worstHarm } };
}

/** The figures are the targets: goodput's median, goodput's worst decile, and harm's worst decile. */
export const FAMILIES: Record<string, Family> = {
  // Shedding can only do harm.
  calm: family(
    { ...QUIET, kinds: ['pool', 'processor'], shapes: [...QUEUED_SHAPES, 'cache'] },
    [99, 95, 1],
  ),
  'no-queue': family(NO_QUEUE, [99, 90, 10]),
  'no-queue-late': family({ ...QUIET, kinds: ['unlimited'], shapes: ['partlyLate'] }, [99, 95, 2]),
  'no-queue-slower': family({ ...QUIET, kinds: ['unlimited'], event: 'slower' }, [95, 35, 50]),
  'no-queue-failing': family({ ...NO_QUEUE, hasFailures: true }, [99, 90, 10]),
  'no-queue-resending': family({ ...NO_QUEUE, hasPersistentCallers: true }, [99, 90, 10]),
  'no-queue-stopping': family({ ...NO_QUEUE, stopsAtDeadline: true }, [99, 90, 10]),
  'no-queue-bursts': family({ ...NO_QUEUE, load: [0.3, 3], hasBursts: true }, [99, 90, 10]),
  'no-queue-neighbours': family(
    { ...NO_QUEUE, load: [0.3, 3], neighbours: 2, hasQuickNeighbours: true },
    [99, 90, 10],
  ),
  hang: family({ ...QUIET, kinds: ['pool', 'unlimited'], event: 'hang' }, [90, 70, 20]),
  'hang-late': family(
    { ...QUIET, kinds: ['unlimited'], shapes: ['partlyLate'], event: 'hang' },
    [90, 70, 20],
  ),
  'key-store-hang': family(
    { ...QUIET, kinds: ['unlimited'], event: 'hang', neighbours: 1, keys: 'troubled' },
    [90, 70, 20],
  ),

  // Without shedding, almost no call is answered in time.
  single: family({ maxProviders: 1, maxPatterns: 1 }, [88, 75, 8]),
  fleet: family({}, [78, 55, 8]),
  'mixed-deadlines': family({ mixedDeadlines: 1 }, [80, 55, 8]),
  neighbours: family({ neighbours: 2 }, [75, 25, 8]),
  'cold-start': family({ startsCold: true }, [55, 5, 35]),
  spike: family({ event: 'spike' }, [80, 40, 8]),
  'pool-slower': family({ load: [0.6, 0.8], event: 'slower' }, [72, 20, 8]),
  sharing: family({ kinds: ['processor'] }, [25, 5, 25]),
  cache: family({ shapes: ['cache'] }, [55, 15, 35]),
  failing: family({ hasFailures: true }, [78, 45, 8]),
  keyed: family({ keys: 'mixed' }, [75, 40, 8]),
  // Without shedding, some of these calls are answered too. With it other ones are, which counts as harm.
  stopping: family({ stopsAtDeadline: true, mixedDeadlines: 0.3 }, [78, 45, 35]),
  resending: family({ hasPersistentCallers: true }, [70, 40, 8]),
};
