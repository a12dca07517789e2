// What Nest's injector has made of an app, once its providers exist.
import type { ModulesContainer } from '@nestjs/core';
import type { NestModule } from './metadata.js';

/** A constructor parameter's index, or a property's name. */
export type InjectionSite = number | string | symbol;

/** A class that Nest instantiates in some module. */
export interface Consumer {
  readonly type: object & { readonly name: string };
  /** The module that provides what Nest has chosen to inject there. */
  sourceOf(site: InjectionSite): NestModule | undefined;
}

export function consumersIn(modules: ModulesContainer): Consumer[] {
  const wrappers = [...modules.values()].flatMap(({ providers, controllers, injectables }) => [
    ...providers.values(),
    ...controllers.values(),
    ...injectables.values(),
  ]);
  return wrappers
    .filter(({ metatype }) => typeof metatype === 'function')
    .map((wrapper) => ({
      type: wrapper.metatype!,
      sourceOf: (site) =>
        typeof site === 'number'
          ? wrapper.getCtorMetadata()?.[site]?.host
          : wrapper.getPropertiesMetadata()?.find(({ key }) => key === site)?.wrapper.host,
    }));
}
