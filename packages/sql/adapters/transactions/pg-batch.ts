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

type Callback = (error: Error | undefined, rows?: Row[]) => void;

/**
 * Several statements in one round trip, of which at most one gives rows. After an error the server skips
 * the rest. This is what pg calls a Submittable, as pg-cursor is: the client calls its methods as the
 * server's messages arrive.
 *
 * Joining the statements with `;` would be simpler. But they could then have no parameters, and a stored
 * reply would be part of the text, which traces and the server's log record.
 *
 * It is a plain object. To add a comment to `text`, OpenTelemetry sends a copy, which would lack a class's methods.
 */
export function batchOf(statements: readonly Statement[], callback: Callback): object {
  const rows: Row[] = [];
  let columns: readonly { name: string }[] = [];
  return {
    // Tracing libraries name a query's span by this.
    text: statements.map(({ text }) => text).join('; '),
    // They, and pg's `query_timeout`, wrap this.
    callback,
    submit: (connection: Connection) => write(connection, statements),
    handleRowDescription({ fields }: { fields: { name: string }[] }): void {
      columns = fields;
    },
    handleDataRow({ fields }: { fields: (string | null)[] }): void {
      const row: Row = {};
      for (const [index, { name }] of columns.entries()) row[name] = fields[index];
      rows.push(row);
    },
    handleCommandComplete(): void {},
    handleError(this: { callback: Callback }, error: Error): void {
      this.callback(error);
    },
    handleReadyForQuery(this: { callback: Callback }): void {
      this.callback(undefined, rows);
    },
  };
}

function write(connection: Connection, statements: readonly Statement[]): void {
  connection.stream.cork?.();
  for (const { text, values, name, isPrepared } of statements) {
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
