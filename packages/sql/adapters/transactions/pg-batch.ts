export interface Statement {
  readonly text: string;
  readonly values: string[];
  /** The name under which the server is to keep it. */
  readonly name?: string | undefined;
  /** Whether the server is known to have it under that name. */
  readonly isPrepared?: boolean;
}

export type Row = Record<string, string | null>;

/** The messages of PostgreSQL's extended protocol. */
interface Connection {
  readonly stream: { cork?(): void; uncork?(): void };
  close(message: { type: 'S'; name: string }): void;
  parse(message: { text: string; name: string | undefined }): void;
  bind(message: { statement: string | undefined; values: string[] }): void;
  describe(message: { type: 'P' }): void;
  execute(): void;
  sync(): void;
}

/**
 * Several statements in one round trip, of which at most one gives rows. After an error the server skips
 * the rest. This is what pg calls a Submittable, as pg-cursor is: the client calls its methods as the
 * server's messages arrive.
 *
 * Joining the statements with `;` would be simpler. But they could then have no parameters, and a stored
 * reply would be part of the text, which traces and the server's log record.
 */
export class Batch {
  private readonly rows: Row[] = [];
  private columns: readonly { name: string }[] = [];

  /** pg's `query_timeout` and tracing libraries wrap `callback`. */
  constructor(
    private readonly statements: readonly Statement[],
    public callback: (error: Error | undefined, rows?: Row[]) => void,
  ) {}

  /** Tracing libraries name a query's span by this. */
  get text(): string {
    return this.statements.map(({ text }) => text).join('; ');
  }

  submit(connection: Connection): void {
    connection.stream.cork?.();
    for (const { text, values, name, isPrepared } of this.statements) {
      // A batch that failed may have got as far as preparing it. Closing an unknown name is no error.
      if (name && !isPrepared) connection.close({ type: 'S', name });
      if (!isPrepared) connection.parse({ text, name });
      connection.bind({ statement: name, values });
      // BEGIN and COMMIT have no columns.
      if (values.length > 0) connection.describe({ type: 'P' });
      connection.execute();
    }
    connection.sync();
    connection.stream.uncork?.();
  }

  handleRowDescription({ fields }: { fields: { name: string }[] }): void {
    this.columns = fields;
  }

  handleDataRow({ fields }: { fields: (string | null)[] }): void {
    const row: Row = {};
    for (const [index, { name }] of this.columns.entries()) row[name] = fields[index];
    this.rows.push(row);
  }

  handleCommandComplete(): void {}

  handleError(error: Error): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback(undefined, this.rows);
  }
}
