import { expect, test } from 'vitest';
import { seededRandom } from '../../test/support/random.js';
import { until } from '../../test/support/waiting.js';
import { AlarmClock, now } from './alarm-clock.js';

test('alarms ring in order, never early, and not once cleared', async () => {
  const random = seededRandom(1);
  const clock = new AlarmClock();
  const rung: { dueAt: number; at: number }[] = [];
  const alarms = Array.from({ length: 500 }, () => ({
    alarmAt: 0,
    alarmIndex: -1,
    dueAt: Math.ceil(now() + random() * 60),
    onAlarm() {
      rung.push({ dueAt: this.dueAt, at: now() });
    },
  }));
  for (const alarm of alarms) clock.set(alarm, now() + 3_600_000);
  for (const alarm of alarms) clock.set(alarm, alarm.dueAt);
  const kept = alarms.filter((alarm) => random() < 0.5 || clock.clear(alarm));

  await until(() => rung.length >= kept.length);
  expect(rung.map(({ dueAt }) => dueAt)).toEqual(
    kept.map(({ dueAt }) => dueAt).sort((a, b) => a - b),
  );
  expect(rung.filter(({ at, dueAt }) => at < dueAt)).toEqual([]);
});
