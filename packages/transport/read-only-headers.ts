/** Headers as an app is given them. `list` has names and values in turn. */
export class ReadOnlyHeaders extends Map<string, string> {
  constructor(list: readonly string[] = []) {
    super();
    for (let index = 0; index < list.length; index += 2) super.set(list[index], list[index + 1]);
  }

  override set(): never {
    throw new TypeError("A call's headers are read-only.");
  }

  override delete(): never {
    return this.set();
  }

  override clear(): never {
    return this.set();
  }
}
