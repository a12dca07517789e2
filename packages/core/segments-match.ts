/**
 * Whether segments fit a pattern in which `*` stands for one of them, and `many` for any number. It goes
 * back only to the latest `many`, so it never takes more steps than the product of the lengths.
 */
export function segmentsMatch(
  pattern: readonly string[],
  segments: readonly string[],
  many: string,
): boolean {
  let inPattern = 0;
  let afterWildcard = -1;
  let swallowedUpTo = 0;
  for (let index = 0; index < segments.length;) {
    if (pattern[inPattern] === many) {
      inPattern++;
      afterWildcard = inPattern;
      swallowedUpTo = index;
    } else if (pattern[inPattern] === '*' || pattern[inPattern] === segments[index]) {
      inPattern++;
      index++;
    } else if (afterWildcard >= 0) {
      inPattern = afterWildcard;
      swallowedUpTo++;
      index = swallowedUpTo;
    } else {
      return false;
    }
  }
  return pattern.slice(inPattern).every((rest) => rest === many);
}
