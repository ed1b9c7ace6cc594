// A policy. wit/slots.wit and wit/deps/planning/planning.wit document each function.

export const policy = {
  describe() {
    return { name: "NAME", version: "0.1.0", summary: "Spends less, and less often, as risk rises" };
  },

  /** @param {string} settings */
  configure(settings) {
    if (settings !== "{}") {
      throw "this policy takes no settings";
    }
  },

  /** @param {number} risk */
  propose(risk) {
    return 4 - 3 * risk;
  },
};

export const planner = {
  /**
   * Spreads what is left over the slots that are left, and holds back as far as the channel is risky.
   * @param {{risk: number, dimensions: [string, number][], budget: number, budgetLeft: number, slotsLeft: number}} situation
   */
  plan({ risk, dimensions, budget, budgetLeft, slotsLeft }) {
    const epsilon = Math.min(budget, 4);
    const safety = 1 - (new Map(dimensions).get("channel") ?? risk);
    return { epsilon, chance: Math.min((budgetLeft / epsilon / slotsLeft) * safety, 1) };
  },
};
