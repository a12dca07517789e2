/** Runs a task now and then at intervals, never two at once, until it is stopped. */
export class Repeater {
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | undefined;
  private isDueAgain = false;
  private isStopped = false;

  constructor(
    private readonly intervalMs: number,
    private readonly task: () => Promise<void>,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Runs the task at once, or straight after the run in progress. */
  trigger(): void {
    if (this.isStopped) return;
    this.isDueAgain = this.running !== undefined;
    this.running ??= this.run();
  }

  /** Resolves when the run in progress, if any, is over. */
  async stop(): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.timer);
    await this.running;
  }

  private async run(): Promise<void> {
    clearTimeout(this.timer);
    try {
      await this.task();
    } catch (error) {
      if (!this.isStopped) this.onError(error);
    }
    this.running = undefined;
    if (this.isDueAgain) this.trigger();
    else if (!this.isStopped)
      this.timer = setTimeout(() => this.trigger(), this.intervalMs).unref();
  }
}
