/* An FMI 2.0 co-simulation model for the tests: a force of 1 N pushes a body from rest.
   Value reference 0 is the mass, and 1 is the speed. */
#include <stdlib.h>

typedef struct { double values[2]; } Body;

void *fmi2Instantiate() {
    Body *body = calloc(1, sizeof(Body));
    body->values[0] = 1;
    return body;
}

void fmi2FreeInstance(Body *body) { free(body); }

int fmi2GetReal(Body *body, const unsigned references[], size_t count, double values[]) {
    for (size_t k = 0; k < count; k++) values[k] = body->values[references[k]];
    return 0;
}

int fmi2SetReal(Body *body, const unsigned references[], size_t count, const double values[]) {
    for (size_t k = 0; k < count; k++) body->values[references[k]] = values[k];
    return 0;
}

int fmi2DoStep(Body *body, double time, double step, int is_final) {
    body->values[1] += step / body->values[0];
    return 0;
}

const char *fmi2GetTypesPlatform() { return "default"; }
const char *fmi2GetVersion() { return "2.0"; }

/* The standard requires these functions, and this model has nothing to do in them. */
#define NOTHING(name) int fmi2##name() { return 0; }
NOTHING(SetDebugLogging) NOTHING(SetupExperiment) NOTHING(Terminate) NOTHING(Reset)
NOTHING(EnterInitializationMode) NOTHING(ExitInitializationMode) NOTHING(CancelStep)
NOTHING(GetInteger) NOTHING(GetBoolean) NOTHING(GetString)
NOTHING(SetInteger) NOTHING(SetBoolean) NOTHING(SetString)
NOTHING(GetFMUstate) NOTHING(SetFMUstate) NOTHING(FreeFMUstate)
NOTHING(SerializedFMUstateSize) NOTHING(SerializeFMUstate) NOTHING(DeSerializeFMUstate)
NOTHING(GetDirectionalDerivative) NOTHING(SetRealInputDerivatives) NOTHING(GetRealOutputDerivatives)
NOTHING(GetStatus) NOTHING(GetRealStatus) NOTHING(GetIntegerStatus)
NOTHING(GetBooleanStatus) NOTHING(GetStringStatus)
