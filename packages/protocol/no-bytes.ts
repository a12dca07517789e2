export const NO_BYTES: Buffer = Buffer.alloc(0);
