import { type Linked, LinkedList } from '../../../protocol/index.js';

export interface Turn extends Linked<Turn> {
  /** Set once the event has passed its interceptors, and waits only for the events before it. */
  send: (() => void) | undefined;
}

/** Events leave their interceptors in any order, and are sent in the order in which they were emitted. */
export class EventLine {
  private readonly turns = new LinkedList<Turn>();
  private isAdvancing = false;

  join(): Turn {
    const turn: Turn = { previous: undefined, next: undefined, send: undefined };
    this.turns.add(turn);
    return turn;
  }

  /** `send` must `leave`. */
  whenFirst(turn: Turn, send: () => void): void {
    turn.send = send;
    this.advance();
  }

  leave(turn: Turn): void {
    this.turns.remove(turn);
    this.advance();
  }

  private advance(): void {
    if (this.isAdvancing) return;
    this.isAdvancing = true;
    while (this.turns.first?.send) this.turns.first.send();
    this.isAdvancing = false;
  }
}
