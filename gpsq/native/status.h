#ifndef GPSQ_STATUS_CODES
#define GPSQ_STATUS_CODES
/* Results are valid for GPSQ_OK and GPSQ_UNVERIFIED, and NaN otherwise. */
enum {
    GPSQ_OK = 0, /* success */
    GPSQ_UNVERIFIED = 1, /* computed, but the pgf could not be shown to have no negative probability */
    GPSQ_NOT_FINITE = 2, /* a parameter is NaN or infinite */
    GPSQ_BAD_MU = 3, /* mu1 or mu2 is outside its range */
    GPSQ_NOT_NORMALISED = 4, /* the pgf is not normalised */
    GPSQ_NEGATIVE = 5, /* the pgf has a negative probability or rate */
    GPSQ_INFINITE_VARIANCE = 6, /* the arrivals have infinite variance, so the mean queue is infinite */
    GPSQ_UNSTABLE = 7, /* the system is unstable */
    GPSQ_BAD_BETA = 8, /* beta is outside [0, 1], or high is not 1 or 2, or about is not 0 or 1 */
    GPSQ_UNDEFINED = 9, /* the pgf is undefined or not a power series in z1 and z2 */
    GPSQ_BAD_BUFFER = 16 /* a buffer is outside its range */
};
#endif
