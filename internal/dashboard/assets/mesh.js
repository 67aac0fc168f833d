const freshSeconds = 6;

// meshNow is the overview as of this moment. Once the agent has gone quiet,
// nothing in it counts as fresh, whatever the agent last said.
export function meshNow({ value, error, received }) {
  if (!value) return null;
  const silence = Math.max(0, Date.now() - received) / 1000;
  const live = !error && silence < freshSeconds;
  const regions = value.regions.map((region) => ({
    ...region,
    fresh: live && region.fresh,
    gossip: live ? region.gossip : null,
    age_seconds: region.age_seconds + silence,
  }));
  return {
    ...value,
    live,
    silence,
    regions,
    names: regions.map((region) => region.name),
    now: new Date(value.now).getTime() + silence * 1000,
    overrides: value.overrides ?? [],
    suspended: value.suspended ?? [],
  };
}
