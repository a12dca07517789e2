import Denque from 'denque';
import { LARGE_PAYLOAD_BYTES, type ServerTransport } from '../../protocol/index.js';
import type { ServerRoute } from './routes.js';

/** Of the calls to handlers that have never answered, this many start in one turn of the event loop. */
const MAX_UNKNOWN_PER_TURN = 8;

/**
 * `wasHeldUp` if the call has waited behind a backlog of replies. Only then is it skipped if it has been
 * cancelled meanwhile. One that has waited for a turn or two runs as if it had not waited.
 */
type Start = (wasHeldUp: boolean) => void;

/** One route's waiting calls, which start in the order that they came. */
interface Line {
  readonly starts: Denque<Start>;
  /** Whether they have been waiting behind a backlog. */
  wasHeldUp: boolean;
}

/**
 * Starts one connection's calls no faster than their replies can leave. A call whose pattern has
 * lately given large replies waits here, where it takes next to no memory, while the connection has a
 * backlog. Other calls start in the order that they came.
 *
 * Say that a caller on a slow link asks for 100 reports of 8 MiB. Started at once, their replies would
 * all sit in the provider's memory. Through the gate, a report is made when an earlier one has left.
 */
export class StartGate {
  private readonly lines = new Map<ServerRoute, Line>();
  /** A call that must wait for the next turn, and all that came behind it. Events have no route here. */
  private readonly deferred = new Denque<{ route: ServerRoute | undefined; start: Start }>();
  // The calls started in this turn of the event loop, whose replies are not in the backlog yet.
  private expectedBytes = 0;
  private unknownCalls = 0;

  constructor(private readonly transport: ServerTransport) {}

  /** Returns false if the call must go through `wait`. Give no route for one that has no reply. */
  tryStart(route: ServerRoute | undefined): boolean {
    return this.deferred.length === 0 && !this.mustDefer(route) && this.tryPassLines(route);
  }

  wait(route: ServerRoute | undefined, start: Start): void {
    if (this.deferred.length > 0 || this.mustDefer(route)) this.deferred.push({ route, start });
    else this.joinLine(route!, start);
  }

  /** Starts as many waiting calls as there is room for. The routes take turns. */
  advance(): void {
    // `startFirst` moves a line to the end of the Map, so this loop comes to it again after the others.
    for (const [route, line] of this.lines) {
      if (this.reserve(route)) this.startFirst(route, line);
      else line.wasHeldUp ||= this.roomBytes <= 0;
    }
  }

  /** The connection has closed. Its waiting calls have been cancelled, and only need to end. */
  flush(): void {
    for (const [route, line] of this.lines) {
      line.wasHeldUp = true;
      this.startFirst(route, line);
    }
  }

  private get roomBytes(): number {
    const { replies, backlogBytes } = this.transport;
    return replies.limitBytes / 2 - replies.sendableBytes - backlogBytes;
  }

  private mustDefer(route: ServerRoute | undefined): boolean {
    return (
      this.unknownCalls === MAX_UNKNOWN_PER_TURN &&
      route !== undefined &&
      route.replyBytes === undefined
    );
  }

  private tryPassLines(route: ServerRoute | undefined): boolean {
    return !route || ((this.lines.size === 0 || !this.lines.has(route)) && this.reserve(route));
  }

  private joinLine(route: ServerRoute, start: Start): void {
    const line = this.lines.get(route);
    if (line) line.starts.push(start);
    else this.lines.set(route, { starts: new Denque([start]), wasHeldUp: false });
  }

  private startDeferred(): void {
    while (this.deferred.length > 0 && !this.mustDefer(this.deferred.peekFront()!.route)) {
      const { route, start } = this.deferred.shift()!;
      if (this.tryPassLines(route)) start(false);
      else this.joinLine(route!, start);
    }
  }

  private startFirst(route: ServerRoute, line: Line): void {
    const start = line.starts.shift()!;
    this.lines.delete(route);
    if (line.starts.length > 0) this.lines.set(route, line);
    start(line.wasHeldUp);
  }

  private reserve({ replyBytes }: ServerRoute): boolean {
    const isUnknown = replyBytes === undefined;
    if (!isUnknown && replyBytes < LARGE_PAYLOAD_BYTES) return true;
    if (!isUnknown && this.expectedBytes >= this.roomBytes) return false;
    if (this.expectedBytes + this.unknownCalls === 0) setImmediate(() => this.endTurn());
    if (isUnknown) this.unknownCalls++;
    else this.expectedBytes += replyBytes;
    return true;
  }

  private endTurn(): void {
    this.expectedBytes = 0;
    this.unknownCalls = 0;
    this.advance();
    this.startDeferred();
  }
}
