// A risk scorer. wit/slots.wit documents each function; `alpine-kit build` writes bindings/.
// Each function owns its arguments, and must free them.

#include <stdlib.h>
#include <string.h>

#include "risk_scorer.h"

void exports_alpine_plugin_scorer_describe(exports_alpine_plugin_scorer_about_t *about) {
    risk_scorer_string_dup(&about->name, "NAME");
    risk_scorer_string_dup(&about->version, "0.1.0");
    risk_scorer_string_dup(&about->summary, "Risk from the owner's threat signal");
}

bool exports_alpine_plugin_scorer_configure(exports_alpine_plugin_scorer_settings_t *settings,
                                            exports_alpine_plugin_scorer_terminal_t *terminal,
                                            exports_alpine_plugin_scorer_subscription_t *subscription,
                                            risk_scorer_string_t *error) {
    bool unset = settings->len == 2 && memcmp(settings->ptr, "{}", 2) == 0;
    risk_scorer_string_free(settings);
    exports_alpine_plugin_scorer_terminal_free(terminal);
    if (!unset) {
        risk_scorer_string_dup(error, "this scorer takes no settings");
        return false;
    }
    risk_scorer_string_dup(&subscription->dimension, "NAME");
    subscription->signals.len = 1;
    subscription->signals.ptr = malloc(sizeof *subscription->signals.ptr);
    risk_scorer_string_dup(&subscription->signals.ptr[0], "threat");
    return true;
}

bool exports_alpine_plugin_scorer_score(risk_scorer_list_option_f64_t *signals,
                                        exports_alpine_plugin_scorer_assessment_t *assessment,
                                        risk_scorer_string_t *error) {
    (void)error;
    double threat = signals->ptr[0].is_some ? signals->ptr[0].val : 0.5;
    risk_scorer_list_option_f64_free(signals);
    assessment->risk = threat < 0 ? 0 : threat > 1 ? 1 : threat;
    assessment->anomaly.is_some = false;
    return true;
}
