const MAX_QUOTED_CHARS = 200;
/** What ends a line, moves a terminal's cursor or reorders its text. */
const CONTROLS = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** Turns a peer's text into one short quoted line that is safe in a log or a message. */
export function quote(text: string): string {
  const short = text.length > MAX_QUOTED_CHARS ? `${text.slice(0, MAX_QUOTED_CHARS)}…` : text;
  return escapeControls(JSON.stringify(short));
}

export function escapeControls(text: string): string {
  return text.replace(CONTROLS, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}
