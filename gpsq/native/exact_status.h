#ifndef GPSQ_SOLVE_STATUS_CODES
#define GPSQ_SOLVE_STATUS_CODES
/* With these the results are the best that were found, and their errors say how good they are. */
enum {
    GPSQ_TOLERANCE_MISSED = 10, /* the tolerance was not met */
    GPSQ_WORKSPACE_TOO_SMALL = 11 /* the workspace is too small to meet the tolerance */
};
#endif
