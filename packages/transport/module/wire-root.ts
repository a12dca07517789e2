import {
  type OnApplicationBootstrap,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { KeyTable } from '../../sql/index.js';
import { setupOf } from '../nest/handler-binding.js';
import { installPatches } from '../nest/install-patches.js';
import type { ModuleLifecycle } from '../nest/lifecycle/module-lifecycle.js';
import { warnOfLostPatches } from '../nest/start-up-check.js';
import type { KeySettings } from '../once/keys/key-policy.js';
import { KeyDatabase } from '../once/transactions/key-database.js';
import type { WireServerOptions } from '../server/server-options.js';
import type { ClosableServer, ModuleLink } from '../server/start-up/module-link.js';
import { WireServer } from '../server/wire-server.js';
import type { ModuleConfig } from './module-options.js';
import { installStatusFilter } from './status-filter.js';
import { TableKeeper } from './table-keeper.js';
import { SafeLogger } from '../nest/logging/safe-logger.js';

/** A hybrid app may start its microservices after `init`, or after HTTP, so its server is given this long. */
const START_MS = 1000;

const SERVER_NOT_STARTED =
  'The app has started, but the server of the option "server" has not, so it takes no calls. Pass wireServerOptions() to createMicroservice, or to connectMicroservice and then call startAllMicroservices().';

const STOPPED_BEFORE_START =
  'The app began to shut down before its WireServer had started, so that server stays closed.';

const UNKNOWN_POOL_SIZE =
  "The size of the database's pool is unknown, so no connection can be left free, and transactional handlers that also use the pool may all wait for each other. Give the adapter its poolSize, as in fromKysely(db, { poolSize: 10 }).";

const NO_FREE_CONNECTION =
  "The database's pool has one connection, so none can be left free. A transactional handler that also uses the pool will wait for itself until its transaction times out. Give the pool two or more.";

/** The provider behind one app's `WireModule.forRoot`. Servers and patches find it among the app's providers. */
export class WireRoot
  implements ModuleLink, ModuleLifecycle, OnModuleInit, OnApplicationBootstrap, OnModuleDestroy
{
  readonly keys: KeySettings;
  private readonly logger = new SafeLogger('WireModule');
  private readonly bootstrap = Promise.withResolvers<void>();
  private readonly servers = new Set<ClosableServer>();
  private table: { readonly keeper: TableKeeper; readonly started: Promise<void> } | undefined;
  private startCheck: NodeJS.Timeout | undefined;
  private hasShutdownBegun = false;

  constructor(
    private readonly config: ModuleConfig,
    /** That of the option `server`. */
    public server: WireServer | undefined,
  ) {
    this.keys = { defaults: config.idempotency, database: keyDatabaseOf(config) };
    installPatches('WireModule');
    installStatusFilter();
    const { database } = config;
    if (database?.poolSize === 1 && database.dialect !== 'sqlite')
      this.logger.warn(NO_FREE_CONNECTION);
    if (database && database.poolSize === undefined) this.logger.warn(UNKNOWN_POOL_SIZE);
  }

  get ready(): Promise<void> {
    return this.bootstrap.promise;
  }

  /**
   * Nest goes on starting an app that gets SIGTERM during a slow `onModuleInit`, and its server would then
   * register and take calls for providers that have been destroyed. Once a server has listened, a start
   * after a shutdown is a new one, as when each test makes an app of one compiled `TestingModule`.
   */
  adopt(server: ClosableServer): boolean {
    if (this.hasShutdownBegun && this.servers.size === 0) {
      this.logger.warn(STOPPED_BEFORE_START);
      return false;
    }
    this.servers.add(server);
    return true;
  }

  async prepare(): Promise<void> {
    const { database } = this.keys;
    if (!database) return;
    if (!this.table) {
      const keeper = new TableKeeper(database, this.config.keyTable, this.logger);
      this.table = { keeper, started: keeper.start() };
    }
    const { table } = this;
    try {
      await table.started;
    } catch (error) {
      // The app may call `listen` again, once its database is up.
      if (this.table === table) this.table = undefined;
      throw error;
    }
  }

  /** For a test with no network. The injectable server stays idle, so its `forgetKey` is the stand-in's. */
  replaceServer(make: (options: WireServerOptions | undefined) => WireServer): WireServer {
    const standIn = make(this.config.server);
    // A test may have overridden the provider with a mock, whose `forgetKey` it goes on to check.
    if (this.server instanceof WireServer) this.server.forgetKey = standIn.forgetKey.bind(standIn);
    this.server &&= standIn;
    return standIn;
  }

  /** A server's own check comes after the bootstrap, too late to see that the patch on that is skipped. */
  onModuleInit(): void {
    warnOfLostPatches(this.logger);
  }

  /** Not `onModuleInit`, since that is where an app may connect to its database, or run its migrations. */
  async onApplicationBootstrap(): Promise<void> {
    if (!this.hasShutdownBegun) await this.prepare();
  }

  onBootstrapped(canListen: boolean): void {
    this.bootstrap.resolve();
    if (this.server && canListen)
      this.startCheck ??= setTimeout(() => this.checkStarted(), START_MS).unref();
  }

  /** The patch has done this by now, unless another library has undone it. */
  onModuleDestroy(): Promise<void> {
    return this.stop();
  }

  async stop(): Promise<void> {
    this.hasShutdownBegun = true;
    if (this.startCheck) this.checkStarted();
    await Promise.all(Array.from(this.servers, (server) => server.close()));
    const { table } = this;
    this.table = undefined;
    await table?.keeper.stop();
  }

  private checkStarted(): void {
    clearTimeout(this.startCheck);
    this.startCheck = undefined;
    if (!setupOf(this.server!)) this.logger.warn(SERVER_NOT_STARTED);
  }
}

function keyDatabaseOf({ database, keyTable }: ModuleConfig): KeyDatabase | undefined {
  if (!database) return undefined;
  const table = new KeyTable({ dialect: database.dialect, table: keyTable.table });
  return new KeyDatabase(database, table);
}
