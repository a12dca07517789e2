// msgpackr ships this build, which never calls `new Function`, without types.
declare module 'msgpackr/index-no-eval' {
  export { Packr, Unpackr } from 'msgpackr';
}
