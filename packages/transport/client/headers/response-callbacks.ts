import { ThrottledLog } from '../../../core/index.js';
import type { Failure, ReceivedHeaders } from '../../../protocol/index.js';
import { ReadOnlyHeaders } from '../../read-only-headers.js';
import { callLogged, type CallSite } from '../call-site.js';
import type { CallConfig } from '../client-options.js';

/** One for each client, so that a faulty provider cannot write a line for every call. */
const invalidHeaderLogs = new WeakMap<CallSite, ThrottledLog>();

/**
 * A call's options `onReplay` and `onResponse`. They are called once, at the first thing that a provider
 * answers.
 */
export class ResponseCallbacks {
  private hasResponse = false;

  private constructor(
    private readonly site: CallSite,
    private readonly onReplay: CallConfig['onReplay'],
    private readonly onResponse: CallConfig['onResponse'],
  ) {}

  /** Undefined for a call that has neither option. */
  static of(site: CallSite, { onReplay, onResponse }: CallConfig): ResponseCallbacks | undefined {
    return onReplay || onResponse ? new ResponseCallbacks(site, onReplay, onResponse) : undefined;
  }

  onAnswer(address: string, received?: ReceivedHeaders, isReplay: boolean = false): void {
    if (this.hasResponse) return;
    this.hasResponse = true;
    const { onReplay, onResponse } = this;
    if (isReplay && onReplay) callLogged(this.site, onReplay);
    if (!onResponse) return;
    if (received === 'invalid') this.logInvalidHeaders(address);
    const headers = new ReadOnlyHeaders(received === 'invalid' ? [] : received);
    callLogged(this.site, () => onResponse({ address, headers, isReplay }));
  }

  /** It does nothing for a failure that no provider has sent. */
  onFailure({ sender, isReplay }: Failure): void {
    if (sender) this.onAnswer(sender.address, sender.headers, isReplay);
  }

  private logInvalidHeaders(address: string): void {
    const { site } = this;
    const log =
      invalidHeaderLogs.get(site) ?? new ThrottledLog({ warn: (line) => site.logError(line) });
    invalidHeaderLogs.set(site, log);
    log.warn(
      'headers',
      `The reply headers from ${address} are damaged or over the limits, so its answer was delivered without them.`,
    );
  }
}
