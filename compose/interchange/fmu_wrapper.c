/* Written by loopwright: an FMI 3 co-simulation unit round the exported code.
 *
 * fmi-variables.h names that code, and lists the variables by value reference. */

#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "fmi3Functions.h"

typedef enum { TIME, INPUT, OUTPUT, TUNABLE, AT_START, CONSTANT } Role;

typedef struct {
    Role role;
    size_t offset, count;
    const double *start;
} Variable;

#include "fmi-variables.h"

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define COUNT (sizeof variables / sizeof *variables)

/* All that a run is. `held` has the inputs of the last instant, for a time between two. */
typedef struct {
    MODEL(state) state;
    MODEL(parameters) parameters;
    MODEL(inputs) inputs, held;
    MODEL(outputs) outputs;
    double start, time, steps;
    int running, between, current;
} Run;

typedef struct {
    Run run;
    fmi3InstanceEnvironment environment;
    fmi3LogMessageCallback log;
    int warned;
} Unit;

static fmi3Status report(fmi3Instance instance, fmi3Status status, const char *message)
{
    const Unit *unit = instance;
    if (unit && unit->log) {
        unit->log(unit->environment, status, "logAll", message);
    }
    return status;
}

static double *place_of(Run *run, const Variable *variable)
{
    char *base = variable->role == TIME ? (char *) &run->time
        : variable->role == INPUT ? (char *) &run->inputs
        : variable->role == OUTPUT ? (char *) &run->outputs
        : (char *) &run->parameters;
    return (double *) (void *) (base + variable->offset);
}

/* Whether the references are known, and have this many values in all. */
static int fit(const fmi3ValueReference references[], size_t count, size_t values)
{
    size_t total = 0;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= COUNT) {
            return 0;
        }
        total += variables[references[i]].count;
    }
    return total == values;
}

/* A required condition is judged when the step is taken, on the inputs that it really gets. */
static fmi3Status find_outputs(Unit *unit)
{
    Run *run = &unit->run;
    if (!run->running) {
        MODEL(init)(&run->state, &run->parameters);
    }
    const MODEL(status) status = MODEL(output)(
        &run->state, &run->parameters, run->between ? &run->held : &run->inputs, &run->outputs);
    run->current = status == 0 || (int) status == FINISHED || (int) status >= FIRST_REQUIRED;
    return run->current ? fmi3OK : report(unit, fmi3Error, MODEL(message)(status));
}

const char *fmi3GetVersion(void)
{
    return fmi3Version;
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return,
    const fmi3ValueReference intermediate[], size_t count, fmi3InstanceEnvironment environment,
    fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update)
{
    if (!token || strcmp(token, TOKEN) != 0) {
        if (log) {
            log(environment, fmi3Error, "logAll", "the binary is not that of this description");
        }
        return NULL;
    }
    Unit *unit = calloc(1, sizeof *unit);
    if (unit) {
        unit->environment = environment;
        unit->log = log;
        fmi3Reset(unit);
    }
    return unit;
}

void fmi3FreeInstance(fmi3Instance instance)
{
    free(instance);
}

fmi3Status fmi3Reset(fmi3Instance instance)
{
    Run *run = &((Unit *) instance)->run;
    memset(run, 0, sizeof *run);
    MODEL(defaults)(&run->parameters);
    for (size_t i = 0; i < COUNT; i++) {
        if (variables[i].role == INPUT) {
            memcpy(place_of(run, &variables[i]), variables[i].start,
                variables[i].count * sizeof(double));
        }
    }
    return fmi3OK;
}

fmi3Status fmi3EnterInitializationMode(
    fmi3Instance instance, fmi3Boolean has_tolerance, fmi3Float64 tolerance, fmi3Float64 start,
    fmi3Boolean has_stop, fmi3Float64 stop)
{
    Run *run = &((Unit *) instance)->run;
    run->start = run->time = start;
    return start == 0 ? fmi3OK
        : report(instance, fmi3Warning, "the model's own time counts from the start time");
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance instance)
{
    Run *run = &((Unit *) instance)->run;
    MODEL(init)(&run->state, &run->parameters);
    run->running = 1;
    run->current = 0;
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(
    fmi3Instance instance, const fmi3ValueReference references[], size_t count,
    fmi3Float64 values[], size_t value_count)
{
    Run *run = &((Unit *) instance)->run;
    if (!fit(references, count, value_count)) {
        return report(instance, fmi3Error, "an unknown variable, or the wrong number of values");
    }
    for (size_t i = 0; i < count; i++) {
        const Variable *variable = &variables[references[i]];
        if (variable->role == OUTPUT && !run->current && find_outputs(instance) != fmi3OK) {
            return fmi3Error;
        }
        memcpy(values, variable->role == CONSTANT ? variable->start : place_of(run, variable),
            variable->count * sizeof *values);
        values += variable->count;
    }
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(
    fmi3Instance instance, const fmi3ValueReference references[], size_t count,
    const fmi3Float64 values[], size_t value_count)
{
    Run *run = &((Unit *) instance)->run;
    if (!fit(references, count, value_count)) {
        return report(instance, fmi3Error, "an unknown variable, or the wrong number of values");
    }
    for (size_t i = 0; i < count; i++) {
        const Variable *variable = &variables[references[i]];
        const Role role = variable->role;
        if (role != INPUT && role != TUNABLE && (role != AT_START || run->running)) {
            return report(instance, fmi3Error, "this variable cannot be set, or not any more");
        }
        memcpy(place_of(run, variable), values, variable->count * sizeof *values);
        values += variable->count;
        run->current = 0;
    }
    return fmi3OK;
}

fmi3Status fmi3DoStep(
    fmi3Instance instance, fmi3Float64 time, fmi3Float64 size, fmi3Boolean never_back,
    fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early_return, fmi3Float64 *reached)
{
    Unit *unit = instance;
    Run *run = &unit->run;
    const double target = (time + size - run->start) / DT;
    /* In steps. A caller that adds up its time gathers rounding errors. */
    const double slack = fmin(0.01, 1e-6 + 1e-9 * target);
    *event = *terminate = *early_return = fmi3False;
    *reached = run->time;
    if (!run->running || !(size >= 0 && isfinite(size) && fabs(time - run->time) <= slack * DT)) {
        return report(unit, fmi3Error, "a step goes forward from where the last one ended");
    }
    if (!run->between) {
        run->held = run->inputs;
    }
    run->current = 0;
    while (run->steps + 1 <= target + slack) {
        const MODEL(status) status =
            MODEL(step)(&run->state, &run->parameters, &run->held, &run->outputs);
        if (status != 0) {
            *reached = run->time = run->start + run->steps * DT;
            *terminate = (int) status == FINISHED;
            return *terminate ? fmi3OK : report(unit, fmi3Error, MODEL(message)(status));
        }
        run->held = run->inputs;
        run->steps += 1;
    }
    *reached = run->time = time + size;
    run->between = target - run->steps > slack;
    if (run->between && !unit->warned) {
        unit->warned = 1;
        return report(unit, fmi3Warning,
            "a step ends between the model's instants, where the outputs are held. "
            "Use a multiple of its fixedInternalStepSize");
    }
    return fmi3OK;
}

/* The unit handles its own events. In event mode, a caller sees the outputs follow new inputs. */
fmi3Status fmi3UpdateDiscreteStates(
    fmi3Instance instance, fmi3Boolean *again, fmi3Boolean *terminate, fmi3Boolean *new_nominals,
    fmi3Boolean *new_states, fmi3Boolean *has_next, fmi3Float64 *next)
{
    *again = *terminate = *new_nominals = *new_states = *has_next = fmi3False;
    *next = 0;
    return fmi3OK;
}

fmi3Status fmi3GetFMUState(fmi3Instance instance, fmi3FMUState *state)
{
    if (!*state && !(*state = malloc(sizeof(Run)))) {
        return report(instance, fmi3Error, "out of memory");
    }
    memcpy(*state, &((Unit *) instance)->run, sizeof(Run));
    return fmi3OK;
}

fmi3Status fmi3SetFMUState(fmi3Instance instance, fmi3FMUState state)
{
    memcpy(&((Unit *) instance)->run, state, sizeof(Run));
    return fmi3OK;
}

fmi3Status fmi3FreeFMUState(fmi3Instance instance, fmi3FMUState *state)
{
    if (state) {
        free(*state);
        *state = NULL;
    }
    return fmi3OK;
}

/* The standard wants every function to be there. */

#define IDLE(name) fmi3Status name(fmi3Instance instance) { return fmi3OK; }
IDLE(fmi3EnterEventMode)
IDLE(fmi3EnterStepMode)
IDLE(fmi3Terminate)

fmi3Status fmi3SetDebugLogging(
    fmi3Instance instance, fmi3Boolean on, size_t count, const fmi3String categories[])
{
    return fmi3OK;
}

fmi3Instance fmi3InstantiateModelExchange(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log)
{
    return NULL;
}

fmi3Instance fmi3InstantiateScheduledExecution(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
    fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
    fmi3UnlockPreemptionCallback unlock)
{
    return NULL;
}

#define REFUSE(text) report(instance, fmi3Error, text " is not supported")
#define BARE(name) fmi3Status name(fmi3Instance instance) { return REFUSE(#name); }
#define LACKS(name, ...) \
    fmi3Status name(fmi3Instance instance, __VA_ARGS__) { return REFUSE(#name); }
#define REFERENCES const fmi3ValueReference references[], size_t count
#define NONE(name, ...) \
    fmi3Status name(fmi3Instance instance, REFERENCES, __VA_ARGS__) \
    { \
        return count ? REFUSE(#name) : fmi3OK; \
    }
#define NO_VARIABLES(type) \
    NONE(fmi3Get##type, fmi3##type values[], size_t n) \
    NONE(fmi3Set##type, const fmi3##type values[], size_t n)
#define SLOPES REFERENCES, const fmi3ValueReference knowns[], size_t n, const fmi3Float64 seed[], \
    size_t seeds, fmi3Float64 slopes[], size_t m

NO_VARIABLES(Float32)
NO_VARIABLES(Int8)
NO_VARIABLES(UInt8)
NO_VARIABLES(Int16)
NO_VARIABLES(UInt16)
NO_VARIABLES(Int32)
NO_VARIABLES(UInt32)
NO_VARIABLES(Int64)
NO_VARIABLES(UInt64)
NO_VARIABLES(Boolean)
NO_VARIABLES(String)
NONE(fmi3GetBinary, size_t sizes[], fmi3Binary values[], size_t n)
NONE(fmi3SetBinary, const size_t sizes[], const fmi3Binary values[], size_t n)
NONE(fmi3GetClock, fmi3Clock values[])
NONE(fmi3SetClock, const fmi3Clock values[])
NONE(fmi3GetIntervalDecimal, fmi3Float64 values[], fmi3IntervalQualifier kinds[])
NONE(fmi3GetIntervalFraction, fmi3UInt64 a[], fmi3UInt64 b[], fmi3IntervalQualifier kinds[])
NONE(fmi3GetShiftDecimal, fmi3Float64 values[])
NONE(fmi3GetShiftFraction, fmi3UInt64 a[], fmi3UInt64 b[])
NONE(fmi3SetIntervalDecimal, const fmi3Float64 values[])
NONE(fmi3SetIntervalFraction, const fmi3UInt64 a[], const fmi3UInt64 b[])
NONE(fmi3SetShiftDecimal, const fmi3Float64 values[])
NONE(fmi3SetShiftFraction, const fmi3UInt64 a[], const fmi3UInt64 b[])
NONE(fmi3GetOutputDerivatives, const fmi3Int32 orders[], fmi3Float64 values[], size_t n)
LACKS(fmi3GetNumberOfVariableDependencies, fmi3ValueReference reference, size_t *n)
LACKS(fmi3GetVariableDependencies, fmi3ValueReference reference, size_t a[],
    fmi3ValueReference others[], size_t b[], fmi3DependencyKind kinds[], size_t n)
LACKS(fmi3SerializedFMUStateSize, fmi3FMUState state, size_t *size)
LACKS(fmi3SerializeFMUState, fmi3FMUState state, fmi3Byte bytes[], size_t size)
LACKS(fmi3DeserializeFMUState, const fmi3Byte bytes[], size_t size, fmi3FMUState *state)
LACKS(fmi3GetDirectionalDerivative, SLOPES)
LACKS(fmi3GetAdjointDerivative, SLOPES)
LACKS(fmi3CompletedIntegratorStep, fmi3Boolean never_back, fmi3Boolean *event, fmi3Boolean *stop)
LACKS(fmi3SetTime, fmi3Float64 time)
LACKS(fmi3SetContinuousStates, const fmi3Float64 values[], size_t n)
LACKS(fmi3GetContinuousStates, fmi3Float64 values[], size_t n)
LACKS(fmi3GetContinuousStateDerivatives, fmi3Float64 values[], size_t n)
LACKS(fmi3GetNominalsOfContinuousStates, fmi3Float64 values[], size_t n)
LACKS(fmi3GetEventIndicators, fmi3Float64 values[], size_t n)
LACKS(fmi3GetNumberOfEventIndicators, size_t *n)
LACKS(fmi3GetNumberOfContinuousStates, size_t *n)
LACKS(fmi3ActivateModelPartition, fmi3ValueReference clock, fmi3Float64 time)
BARE(fmi3EnterConfigurationMode)
BARE(fmi3ExitConfigurationMode)
BARE(fmi3EvaluateDiscreteStates)
BARE(fmi3EnterContinuousTimeMode)
