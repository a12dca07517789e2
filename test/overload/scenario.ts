import { Dice } from './dice.js';
import { FAMILIES, type Family, type ResourceKind, type Shape } from './families.js';

export interface Call {
  at: number;
  group: number;
  pattern: number;
  /** 0 for a call that needs no resource, and `Infinity` for one that is stuck for good. */
  workMs: number;
  timeoutMs: number;
  /** The provider that it tries first. */
  provider: number;
  fails: boolean;
  isKeyed: boolean;
  isReplay: boolean;
  /**
   * What a second attempt does, if the first has taken half of the deadline: it `joins` the first,
   * as under `retries`, or `repeats` its work elsewhere, as for a `@Repeatable` handler.
   */
  resend: 'joins' | 'repeats' | undefined;
}

/** Some patterns, and the resource that they use. The first group is the one in trouble. */
export interface Group {
  kind: ResourceKind;
  slots: number;
  /** 1 if the providers share the resource, and otherwise one for each. */
  copies: number;
  /** The resource's speed in the time of trouble, where 1 is its usual one. */
  speed: number;
}

/** A calm time, a time of trouble and, after a spike or a hang, a calm time again. */
interface Timeline {
  /** The first group's resource does nothing until then. */
  warmAt: number;
  troubleAt: number;
  healAt: number;
  endAt: number;
}

interface Deadlines {
  shortMs: number;
  longMs: number;
  drawTimeout(): number;
}

interface Setting extends Timeline, Deadlines {
  family: Family;
  providers: number;
  patterns: number;
}

export interface Scenario extends Setting {
  groups: Group[];
  /** Whether a pool forgets a waiting call whose handler has stopped. It finishes a running one in any case. */
  dropsStoppedCalls: boolean;
  /** In the order of their arrival. */
  calls: Call[];
}

export function drawScenario(name: string, seed: number): Scenario {
  const family = FAMILIES[name];
  const dice = new Dice(`${name} ${seed}`);
  const groupCount = 1 + family.neighbours;
  const providers = Math.round(dice.between(1, family.maxProviders));
  const patterns = Math.max(groupCount, Math.round(dice.between(1, family.maxPatterns)));
  const deadlines = drawDeadlines(dice, family);
  const timeline = drawTimeline(dice, family, deadlines.longMs);
  const setting = { family, providers, patterns, ...deadlines, ...timeline };
  const drawn = Array.from({ length: groupCount }, (_, index) => drawGroup(dice, setting, index));
  const calls = drawn.flatMap((each) => each.calls).sort((one, other) => one.at - other.at);
  if (family.hasFailures) addFailures(dice, calls);
  if (family.keys === 'mixed') addKeys(dice, calls);
  if (family.keys === 'troubled') keyTheFirstGroup(calls);
  if (family.hasPersistentCallers) addResends(dice, calls);
  if (family.hasBursts) gatherIntoBursts(dice, calls, deadlines.longMs);
  if (family.hasQuickNeighbours) speedUpNeighbours(dice, calls);
  const dropsStoppedCalls = family.stopsAtDeadline === true && dice.chance(0.5);
  return { ...setting, groups: drawn.map(({ group }) => group), calls, dropsStoppedCalls };
}

function drawDeadlines(dice: Dice, family: Family): Deadlines {
  const isMixed = dice.chance(family.mixedDeadlines);
  const shortMs = dice.between(200, isMixed ? 3000 : 30_000);
  const longMs = isMixed ? dice.between(2 * shortMs, 30_000) : shortMs;
  const patientShare = dice.between(0.1, 0.9);
  const drawTimeout = dice.oneOf([
    () => (dice.chance(patientShare) ? longMs : shortMs),
    () => dice.between(shortMs, longMs),
  ]);
  return { shortMs, longMs, drawTimeout };
}

function drawTimeline(dice: Dice, { event, startsCold }: Family, longMs: number): Timeline {
  const warmAt = startsCold ? longMs * dice.between(0.2, 1.5) : 0;
  const troubleAt = startsCold ? 0 : Math.max(10_000, 2 * longMs);
  if (event !== 'spike' && event !== 'hang') {
    const endAt = troubleAt + Math.max(30_000, 10 * longMs);
    return { warmAt, troubleAt, healAt: endAt, endAt };
  }
  const healAt = troubleAt + dice.between(1, 4) * Math.max(2000, longMs);
  return { warmAt, troubleAt, healAt, endAt: healAt + Math.max(10_000, 4 * longMs) };
}

function drawGroup(dice: Dice, setting: Setting, index: number): { group: Group; calls: Call[] } {
  const { family, providers, longMs, troubleAt, healAt, endAt } = setting;
  const isTroubled = index === 0;
  const kind = dice.oneOf<ResourceKind>(isTroubled ? family.kinds : ['pool', 'unlimited']);
  const shape = dice.oneOf(family.shapes);
  const copies = dice.chance(0.25) ? providers : 1;
  const { slots, meanMs, callsPerMs } = drawSize(dice, setting, kind, copies, isTroubled);

  const calmLoad = dice.between(0.3, 0.8);
  const troubleLoad = isTroubled ? dice.between(...family.load) : calmLoad;
  // A handler with no queue slows to near its deadline.
  const slowdown =
    kind === 'unlimited' ? (longMs * dice.between(0.8, 1)) / meanMs : dice.between(2, 4);
  const hangs = isTroubled && family.event === 'hang';
  // Half of these hangs let their calls go when they heal, and half lose them for good.
  const losesCalls = hangs && kind === 'unlimited' && dice.chance(0.5);
  let speed = 1;
  if (hangs && !losesCalls) speed = 0;
  if (isTroubled && family.event === 'slower') speed = 1 / slowdown;

  const drawWork = drawShape(dice, shape, setting.shortMs);
  const menu = drawMenu(dice, setting, index);
  const meanCost = menu.reduce((sum, { cost }) => sum + cost, 0) / menu.length;
  const calls: Call[] = [];
  for (let at = 0; at < endAt;) {
    const isInTrouble = at >= troubleAt && at < healAt;
    const { pattern, cost } = dice.oneOf(menu);
    calls.push({
      at,
      group: index,
      pattern,
      workMs: losesCalls && isInTrouble ? Infinity : drawWork((meanMs * cost) / meanCost),
      timeoutMs: setting.drawTimeout(),
      provider: dice.below(providers),
      fails: false,
      isKeyed: false,
      isReplay: false,
      resend: undefined,
    });
    at += dice.exponential(1 / (callsPerMs * (isInTrouble ? troubleLoad : calmLoad)));
  }
  return { group: { kind, slots, copies, speed }, calls };
}

/** `callsPerMs` is the rate that counts as a load of 1. */
function drawSize(
  dice: Dice,
  { shortMs, longMs }: Deadlines,
  kind: ResourceKind,
  copies: number,
  isTroubled: boolean,
) {
  const wantedPerMs = Math.min(dice.between(isTroubled ? 0.05 : 0.002, 0.5), 3000 / longMs);
  if (kind === 'unlimited') {
    const meanMs = longMs * (0.02 + 0.78 * dice.next() ** 2);
    return { slots: Infinity, meanMs, callsPerMs: wantedPerMs };
  }
  const wantedMs = Math.min(dice.between(5, 500), shortMs / 5);
  const slots = Math.max(1, Math.round((wantedPerMs * wantedMs) / copies));
  const meanMs = Math.min((slots * copies) / wantedPerMs, shortMs / 5);
  return { slots, meanMs, callsPerMs: isTroubled ? (slots * copies) / meanMs : wantedPerMs };
}

/** Gives a function that draws one call's work from its pattern's mean. */
function drawShape(dice: Dice, shape: Shape, shortMs: number): (meanMs: number) => number {
  const share = dice.between(0.05, shape === 'cache' ? 0.9 : 0.6);
  switch (shape) {
    case 'constant':
      return (meanMs) => meanMs;
    case 'exponential':
      return (meanMs) => dice.exponential(meanMs);
    case 'longTail':
      return (meanMs) => dice.logNormal(meanMs);
    case 'cache':
      return (meanMs) => (dice.chance(share) ? 0 : meanMs / (1 - share));
    case 'partlyLate':
      return () => shortMs * (dice.chance(share) ? dice.between(1, 5) : dice.next());
  }
}

/** A group's patterns, each as often as it is called. Some cost up to half as much again as others. */
function drawMenu(dice: Dice, { family, patterns }: Setting, group: number) {
  const own = Array.from({ length: patterns }, (_, pattern) => ({
    pattern,
    cost: dice.between(1, 1.5),
  })).filter(({ pattern }) => pattern % (1 + family.neighbours) === group);
  return Array.from({ length: 1000 }, () => own[Math.floor(own.length * dice.next() ** 2)]);
}

/** Calls that fail at once come on top of the load, since they use none of the resource. */
function addFailures(dice: Dice, calls: Call[]): void {
  const lateShare = dice.oneOf([dice.between(0.05, 1), 1]);
  for (const call of calls) call.fails = dice.chance(lateShare);
  addCopies(dice, calls, dice.between(0.05, 3), { workMs: 0, fails: true });
}

/** Replays come on top of the load too. */
function addKeys(dice: Dice, calls: Call[]): void {
  const keyedShare = dice.between(0.1, 0.9);
  for (const call of calls) call.isKeyed = dice.chance(keyedShare);
  addCopies(dice, calls, dice.between(0.02, 1), { workMs: 0, isKeyed: true, isReplay: true });
}

function keyTheFirstGroup(calls: Call[]): void {
  for (const call of calls) {
    call.pattern = Math.floor(call.pattern / 2);
    call.isKeyed = call.group === 0;
  }
}

/** A client's retry budget lets it resend a fifth of its calls. */
function addResends(dice: Dice, calls: Call[]): void {
  const resend = dice.oneOf(['joins', 'repeats'] as const);
  for (const call of calls) if (dice.chance(0.2)) call.resend = resend;
}

/** The calls of each period all come in its first few milliseconds. */
function gatherIntoBursts(dice: Dice, calls: Call[], longMs: number): void {
  const periodMs = longMs * dice.between(0.2, 2);
  const burstMs = dice.between(1, 30);
  for (const call of calls) {
    const offsetMs = call.at % periodMs;
    call.at += (offsetMs * burstMs) / periodMs - offsetMs;
  }
}

function speedUpNeighbours(dice: Dice, calls: Call[]): void {
  const factor = dice.between(2, 10);
  for (const call of calls) {
    call.workMs /= factor ** call.group;
    call.timeoutMs /= factor ** call.group;
  }
}

/** Adds so many calls for each one that there is, which arrive as those do. */
function addCopies(dice: Dice, calls: Call[], ratio: number, traits: Partial<Call>): void {
  const count = calls.length;
  for (let copy = 0; copy < ratio * count; copy++) {
    const index = dice.below(count - 1);
    const at = calls[index].at + dice.next() * (calls[index + 1].at - calls[index].at);
    calls.push({ ...calls[index], ...traits, at });
  }
  calls.sort((one, other) => one.at - other.at);
}
