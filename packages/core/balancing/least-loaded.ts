import { type Candidate, isLessLoaded, TwoChoices } from './two-choices.js';

/**
 * The less loaded of two random providers. A slow provider collects unanswered calls, and so
 * loses these contests.
 */
export class LeastLoaded extends TwoChoices {
  protected isBetter(rival: Candidate, first: Candidate): boolean {
    return isLessLoaded(rival, first);
  }
}
