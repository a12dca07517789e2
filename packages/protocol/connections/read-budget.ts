const MIN_BUFFER_BYTES = 256 * 1024 * 1024;
/** Any connection may hold this much, so that small messages and single fragments never wait. */
const ALLOWANCE_BYTES = 128 * 1024;
const CHECK_MS = 1000;
/**
 * While other connections wait for memory, one that holds some has stalled if it reads less than
 * this over two checks.
 */
const MIN_PROGRESS_BYTES = 64 * 1024;

/** The most that one pool of requests may hold: half-received, running, or waiting in a client. */
export function bufferLimitFor(maxMessageBytes: number): number {
  return Math.max(MIN_BUFFER_BYTES, 4 * maxMessageBytes);
}

export interface BudgetHolder {
  readonly socket: { readonly bytesRead: number };
  /** It may read again. */
  onBudget(): void;
  /** It must give up what it holds. */
  onStalled(reason: string): void;
}

interface Share {
  granted: number;
  wanted: number;
  readAtCheck: number;
  idleChecks: number;
}

/**
 * Bounds the memory that all of a server's connections hold in half-received messages.
 *
 * Say 100 clients each start to send 16 MiB. Once their buffers come to the limit, a connection
 * that needs more stops reading until another has finished its message. The one that has been at it
 * longest, the eldest, is never stopped, or they could all wait for each other. One that holds
 * memory and sends next to nothing, while others wait, is made to give it up.
 */
export class ReadBudget {
  /** The connections that hold or want memory, eldest first. */
  private readonly shares = new Map<BudgetHolder, Share>();
  private usedBytes = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly limitBytes: number) {}

  isWaiting(holder: BudgetHolder): boolean {
    const share = this.timer && this.shares.get(holder);
    return share !== undefined && share.wanted > share.granted;
  }

  /** Records the size of a connection's buffers. */
  update(holder: BudgetHolder, bytes: number): void {
    const wanted = bytes > ALLOWANCE_BYTES ? bytes : 0;
    if (wanted === 0 && this.shares.size === 0) return;
    const share = this.shares.get(holder) ?? {
      granted: 0,
      wanted: 0,
      readAtCheck: 0,
      idleChecks: 0,
    };
    if (wanted === share.wanted) return;
    share.wanted = wanted;
    if (wanted <= share.granted) {
      this.usedBytes -= share.granted - wanted;
      share.granted = wanted;
      // A connection that has finished a message goes to the back of the line, except while the
      // budget is overdrawn. Then the next would become the eldest and take more too, and so would
      // each in turn.
      if (wanted === 0 || this.usedBytes <= this.limitBytes) this.shares.delete(holder);
    }
    if (wanted > 0) this.shares.set(holder, share);
    this.grant(holder);
  }

  private grant(asking: BudgetHolder): void {
    const resumed: BudgetHolder[] = [];
    let isEldest = true;
    let isShort = false;
    for (const [holder, share] of this.shares) {
      const more = share.wanted - share.granted;
      isShort = more > 0 && !isEldest && this.usedBytes + more > this.limitBytes;
      isEldest = false;
      if (isShort) break;
      this.usedBytes += more;
      share.granted = share.wanted;
      if (more > 0 && holder !== asking) resumed.push(holder);
    }
    if (isShort) {
      this.timer ??= setInterval(() => this.check(), CHECK_MS).unref();
    } else {
      clearInterval(this.timer);
      this.timer = undefined;
    }
    for (const holder of resumed) holder.onBudget();
  }

  /**
   * Finds the connections that have stalled. It counts checks and reads no clock, so a pause of
   * this process is not blamed on a peer.
   */
  private check(): void {
    for (const [holder, share] of Array.from(this.shares)) {
      const { bytesRead } = holder.socket;
      const isIdle = !this.isWaiting(holder) && bytesRead - share.readAtCheck < MIN_PROGRESS_BYTES;
      share.idleChecks = isIdle ? share.idleChecks + 1 : 0;
      if (!isIdle) share.readAtCheck = bytesRead;
    }
    for (const [holder, { idleChecks }] of Array.from(this.shares)) {
      if (idleChecks < 2 || !this.timer) continue;
      holder.onStalled(
        `a large message stalled, while others were waiting for a share of the ${this.limitBytes} bytes that half-sent ones may take`,
      );
    }
  }
}
