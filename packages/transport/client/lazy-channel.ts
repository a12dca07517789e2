import { type ClientChannel, OwnContext } from '../../core/index.js';
import { transportError } from '../errors/wire-error.js';

/** When a client has a channel, and so dials: from its first use until it is closed, and again if it is used after that. */
export class LazyChannel {
  current: ClientChannel | undefined;
  /** Sockets and timers are made here, so that they do not keep the first caller's context alive. */
  private readonly ownContext = new OwnContext('WireClient');
  /**
   * Whether the client has been used, or has connected. If not, a failed `connect` may stop the
   * dialling.
   */
  private isInUse = false;
  private pendingConnects = 0;
  /** Whether it stopped dialling after a failed `connect`, because nobody was watching. */
  private isDormant = false;

  /** `isWatched` says whether anyone is waiting to hear that the client has connected. */
  constructor(
    private readonly create: () => ClientChannel,
    private readonly isWatched: () => boolean,
  ) {}

  /** The channel for a call. It starts dialling if there is none. */
  use(): ClientChannel {
    this.isInUse = true;
    return this.open();
  }

  /** Someone has begun to watch the client. */
  wake(): void {
    if (this.isDormant) this.use();
  }

  async connect(): Promise<void> {
    const channel = this.open();
    const { pool } = channel;
    this.pendingConnects++;
    const isConnected = await pool.until(() => pool.connected.length > 0);
    this.pendingConnects--;
    if (isConnected) {
      this.isInUse = true;
      return;
    }
    const failure = pool.explainUnavailable();
    // Terminus makes a client for each health check, and closes only those that connect. The others
    // would dial for ever, so a client that nobody uses or watches stops here.
    const isWanted = this.isInUse || this.isWatched() || this.pendingConnects > 0;
    if (!isWanted && this.current === channel) {
      this.current = undefined;
      this.isDormant = true;
      await channel.close();
    }
    throw transportError(failure, failure.message);
  }

  /** The channel goes on taking calls until `flushed` resolves. With no such promise, it closes at once. */
  async close(flushed: Promise<void> | undefined): Promise<void> {
    const channel = this.current;
    this.isDormant = false;
    if (!channel) return;
    if (flushed) await flushed;
    if (this.current === channel) this.current = undefined;
    await channel.close();
  }

  private open(): ClientChannel {
    if (this.current) return this.current;
    const channel = this.create();
    // Set before it starts, since starting can call listeners, which can make calls.
    this.current = channel;
    this.ownContext.runInAsyncScope(() => channel.pool.start());
    return channel;
  }
}
