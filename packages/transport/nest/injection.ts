// What Nest's injector has made of an app, once its providers exist.
import type { ModulesContainer } from '@nestjs/core';
import type { NestModule } from './metadata.js';

/** A constructor parameter's index, or a property's name. */
export type InjectionSite = number | string | symbol;

/** A class that Nest instantiates in some module. */
export interface Consumer {
  readonly type: object & { readonly name: string };
  /** The module that provides what Nest injects there, which asks for `token`. */
  sourceOf(site: InjectionSite, token: string): NestModule | undefined;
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
      sourceOf: (site, token) => {
        const chosen =
          typeof site === 'number'
            ? wrapper.getCtorMetadata()?.[site]
            : wrapper.getPropertiesMetadata()?.find(({ key }) => key === site)?.wrapper;
        // Newer releases of Nest resolve a request-scoped or transient class only when it is first needed.
        return chosen?.host ?? (wrapper.host && lookUp(wrapper.host, token));
      },
    }));
}

/** As Nest does it: the module itself, and then each import, with the modules that it exports in turn. */
function lookUp(module: NestModule, token: string): NestModule | undefined {
  if (module.providers.has(token)) return module;
  const seen = new Set<NestModule>();
  const search = (candidates: NestModule[]): NestModule | undefined => {
    for (const candidate of candidates) {
      if (seen.has(candidate)) continue;
      seen.add(candidate);
      const { exports, providers, imports } = candidate;
      if (exports.has(token) && providers.has(token)) return candidate;
      const found = search([...imports].filter(({ metatype }) => exports.has(metatype)));
      if (found) return found;
    }
    return undefined;
  };
  return search([...module.imports]);
}
