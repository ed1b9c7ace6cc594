// A risk scorer. wit/slots.wit documents each function.

export const scorer = {
  describe() {
    return { name: "NAME", version: "0.1.0", summary: "Risk from the owner's threat signal" };
  },

  /** @param {string} settings */
  configure(settings) {
    if (settings !== "{}") {
      throw "this scorer takes no settings";
    }
    return { dimension: "NAME", signals: ["threat"] };
  },

  /** @param {(number | undefined)[]} signals */
  score([threat]) {
    return { risk: threat === undefined ? 0.5 : Math.min(Math.max(threat, 0), 1) };
  },
};
