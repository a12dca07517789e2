import type { Table } from './report.js';

const PANEL = { width: 440, height: 183 };
const BAR = { left: 130, maxWidth: 250, step: 23 };

/** One panel of bars for each workload. The raw echo is left out, since it would dwarf the rest. */
export function drawChart(tables: Table[], contestants: string[]) {
  const panels = tables.map(({ title, rows }, index) => {
    const shown = rows.filter(({ contestant }) => contestants.includes(contestant));
    const longest = Math.max(...shown.map(({ ratio }) => ratio));
    const bars = shown.map((row, position) => {
      const y = 30 + position * BAR.step;
      const width = Math.round((BAR.maxWidth * row.ratio) / longest);
      return [
        `<text x="${BAR.left - 8}" y="${y + 13}" text-anchor="end">${row.title}</text>`,
        `<rect x="${BAR.left}" y="${y}" width="${width}" height="17" fill="${row.contestant === 'nestwire' ? '#d6204b' : '#9aa5b1'}"/>`,
        `<text x="${BAR.left + width + 6}" y="${y + 13}">${row.ratio.toFixed(1)}×</text>`,
      ].join('');
    });
    const origin = `${(index % 2) * PANEL.width} ${40 + Math.floor(index / 2) * PANEL.height}`;
    return `<g transform="translate(${origin})"><text x="16" y="18" font-weight="bold">${title}</text>\n${bars.join('\n')}</g>`;
  });
  const size = `width="${2 * PANEL.width}" height="${40 + Math.ceil(tables.length / 2) * PANEL.height}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2933">`,
    `<rect ${size} fill="#fff"/>`,
    '<text x="16" y="26" font-size="16" font-weight="bold">Calls a second, as a multiple of Transport.TCP</text>',
    ...panels,
    '</svg>\n',
  ].join('\n');
}
