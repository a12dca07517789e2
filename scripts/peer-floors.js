// The lowest versions that the peer ranges in package.json admit.

/** Floors that the registry does not have, each with the lowest version that it does have. */
const UNPUBLISHED = { '@nestjs/microservices@12.0.0': '12.0.1' };

/** `^5.4.0 || ^6.0.0` has the floors 5.4.0 and 6.0.0. */
function floorsOf(name, range) {
  return range.split('||').map((part) => {
    const floor = /^\^(\d+\.\d+\.\d+)$/.exec(part.trim())?.[1];
    if (!floor) throw new Error(`The peer range of ${name} must be made of parts like ^1.2.3.`);
    return UNPUBLISHED[`${name}@${floor}`] ?? floor;
  });
}

/**
 * Spreads all the floors over one install for each major of Nest, and gives the versions by major.
 * The oldest Nest gets the first floor of every peer, the next Nest gets every second floor, and so
 * on. A peer that has no floor left is not listed, so that install uses the checkout's version.
 */
export function floorsByNestMajor(peerDependencies) {
  const majors = floorsOf('@nestjs/core', peerDependencies['@nestjs/core']).map((floor) =>
    parseInt(floor),
  );
  const installs = Object.fromEntries(majors.map((major) => [major, {}]));
  for (const [name, range] of Object.entries(peerDependencies)) {
    const floors = floorsOf(name, range);
    if (floors.length > majors.length)
      throw new Error(`${name} has more floors than Nest has majors, so one would go untested.`);
    for (const [index, floor] of floors.entries()) installs[majors[index]][name] = floor;
  }
  return installs;
}
