"""The structs of native/job.h and native/traffic.h."""

cdef extern from "traffic.h" nogil:
    enum: GPSQ_MOST_CLASSES
    ctypedef unsigned gpsq_classes
    ctypedef struct gpsq_job:
        size_t bytes, used, peak
        double spent, budget
        bint cramped, stopped
        int (*pulse)(void *) noexcept
        void *listener
        int lanes
    ctypedef struct gpsq_law:
        int width
        int classes[16]
        int extent[16]
        const double *masses
        const double *chances
    ctypedef struct gpsq_feed:
        int phase, laws
        const gpsq_law *law
        int jumps, to
    ctypedef struct gpsq_source:
        int phases, feeds
        const double *generator
        const double *shares
        const gpsq_feed *feed
        gpsq_classes classes
    ctypedef struct gpsq_service_term:
        double chance, constant
        int stages
        const double *rate
    ctypedef struct gpsq_service:
        int terms, longest
        const gpsq_service_term *term
        const double *slots
    ctypedef struct gpsq_traffic:
        const gpsq_service *service
        int classes, discrete, sources
        const gpsq_source *source
        double mu[16]
        double rates[16]
        double doubt
        double buffer[16]
        int any_load
    ctypedef struct gpsq_schedule:
        double weights[16]
        int tiers[16]
    gpsq_job gpsq_new_job(void *, size_t, double)
