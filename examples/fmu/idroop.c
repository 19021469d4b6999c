/* iDroop as a co-simulation FMU: compile with -DFMI=2 or -DFMI=3. build.py packs it. */
#include <math.h>
#include <stdlib.h>

enum { OMEGA, Q, R, NU, DELTA, VARIABLES }; /* the value references */

#if FMI == 2
#include "fmi2Functions.h"
typedef fmi2CallbackLogger Logger;
#define COMPLAIN(model, text) (model)->log((model)->environment, "idroop", fmi2Error, "logStatusError", "%s", text)
#define API(name) fmi2##name
#else
#include "fmi3Functions.h"
typedef fmi3LogMessageCallback Logger;
#define COMPLAIN(model, text) (model)->log((model)->environment, fmi3Error, "logStatusError", text)
#define API(name) fmi3##name
#endif

typedef struct {
    double value[VARIABLES], z; /* z = q + nu omega */
    Logger log;
    void *environment;
} Model;

static Model *create(Logger log, void *environment) {
    Model *model = malloc(sizeof *model);
    if (model) *model = (Model){{[R] = 15, [NU] = 0.9, [DELTA] = 6}, 0, log, environment};
    return model;
}

/* As firmware does: work out the output for this sample, then advance the state. */
static API(Status) step(Model *model, double step_s) {
    double *value = model->value, decay = exp(-value[DELTA] * step_s);
    if (value[R] == 0) {
        if (model->log) COMPLAIN(model, "r must not be 0");
        return API(Error);
    }
    value[Q] = model->z - value[NU] * value[OMEGA];
    model->z = decay * model->z + (1 - decay) * (value[NU] - 1 / value[R]) * value[OMEGA];
    return API(OK);
}

static API(Status) get(Model *model, const unsigned *references, size_t count, double *values) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= VARIABLES) return API(Error);
        values[i] = model->value[references[i]];
    }
    return API(OK);
}

static API(Status) set(Model *model, const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= VARIABLES) return API(Error);
        model->value[references[i]] = values[i];
    }
    return API(OK);
}

const char *API(GetVersion)(void) { return API(Version); }
void API(FreeInstance)(void *model) { free(model); }
API(Status) API(ExitInitializationMode)(void *model) { return API(OK); }
API(Status) API(Terminate)(void *model) { return API(OK); }

#if FMI == 2
const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    return create(callbacks->logger, callbacks->componentEnvironment);
}
fmi2Status fmi2SetupExperiment(void *model, fmi2Boolean has_tolerance, double tolerance, double start_s,
                               fmi2Boolean has_stop, double stop_s) { return fmi2OK; }
fmi2Status fmi2EnterInitializationMode(void *model) { return fmi2OK; }
fmi2Status fmi2GetReal(void *model, const unsigned at[], size_t count, double values[]) {
    return get(model, at, count, values);
}
fmi2Status fmi2SetReal(void *model, const unsigned at[], size_t count, const double values[]) {
    return set(model, at, count, values);
}
fmi2Status fmi2DoStep(void *model, double t_s, double step_s, fmi2Boolean final) { return step(model, step_s); }
#else
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, bool visible, bool logging,
                                  bool events, bool early_return, const unsigned required[], size_t count,
                                  void *environment, Logger log, fmi3IntermediateUpdateCallback update) {
    return create(log, environment);
}
fmi3Status fmi3EnterInitializationMode(void *model, bool has_tolerance, double tolerance, double start_s,
                                       bool has_stop, double stop_s) { return fmi3OK; }
fmi3Status fmi3GetFloat64(void *model, const unsigned at[], size_t count, double values[], size_t size) {
    return get(model, at, count, values);
}
fmi3Status fmi3SetFloat64(void *model, const unsigned at[], size_t count, const double values[], size_t size) {
    return set(model, at, count, values);
}
fmi3Status fmi3DoStep(void *model, double t_s, double step_s, bool final, bool *event, bool *terminate, bool *early,
                      double *reached_s) {
    *event = *terminate = *early = false;
    *reached_s = t_s + step_s;
    return step(model, step_s);
}
#endif
