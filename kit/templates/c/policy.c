// A policy. wit/slots.wit and wit/deps/planning/planning.wit document each function; `alpine-kit build` writes
// bindings/. Each function owns its arguments, and must free them.

#include <math.h>
#include <string.h>

#include "planning_policy.h"

void exports_alpine_plugin_1_0_0_policy_describe(exports_alpine_plugin_1_0_0_policy_about_t *about) {
    planning_policy_string_dup(&about->name, "NAME");
    planning_policy_string_dup(&about->version, "0.1.0");
    planning_policy_string_dup(&about->summary, "Spends less, and less often, as risk rises");
}

bool exports_alpine_plugin_1_0_0_policy_configure(exports_alpine_plugin_1_0_0_policy_settings_t *settings,
                                                  exports_alpine_plugin_1_0_0_policy_option_preference_t *preference,
                                                  planning_policy_string_t *error) {
    bool unset = settings->len == 2 && memcmp(settings->ptr, "{}", 2) == 0;
    planning_policy_string_free(settings);
    preference->is_some = false;
    if (!unset) {
        planning_policy_string_dup(error, "this policy takes no settings");
    }
    return unset;
}

bool exports_alpine_plugin_1_0_0_policy_propose(double risk, double *epsilon, planning_policy_string_t *error) {
    (void)error;
    *epsilon = 4 - 3 * risk;
    return true;
}

// Spreads what is left over the slots that are left, and holds back as far as the channel is risky.
bool exports_alpine_plugin_1_2_0_planner_plan(exports_alpine_plugin_1_2_0_planner_situation_t *situation,
                                              exports_alpine_plugin_1_2_0_planner_option_intent_t *intent,
                                              planning_policy_string_t *error) {
    (void)error;
    double risk = situation->risk;
    for (size_t i = 0; i < situation->dimensions.len; i++) {
        planning_policy_string_t name = situation->dimensions.ptr[i].f0;
        if (name.len == 7 && memcmp(name.ptr, "channel", 7) == 0) {
            risk = situation->dimensions.ptr[i].f1;
        }
    }
    intent->is_some = true;
    intent->val.epsilon = fmin(situation->budget, 4);
    intent->val.chance = fmin(situation->budget_left / intent->val.epsilon / situation->slots_left * (1 - risk), 1);
    exports_alpine_plugin_1_2_0_planner_situation_free(situation);
    return true;
}
