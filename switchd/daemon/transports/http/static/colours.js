// Each of these colours stands for one flow, everywhere on the page, and for nothing else.

const COLOURS = ["--flow0", "--flow1", "--flow2", "--flow3", "--flow4", "--flow5"];
export const OTHERS = "--quiet";
export const flowColours = new Map();

export function colourOf(flow) {
  if (!flowColours.has(flow) && flowColours.size < COLOURS.length) {
    flowColours.set(flow, COLOURS[flowColours.size]);
  }
  return flowColours.get(flow) ?? OTHERS;
}
