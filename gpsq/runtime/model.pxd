"""native/model.h, for those who only read sets."""

from .native cimport gpsq_job, gpsq_traffic

cdef extern from "model.h" nogil:
    ctypedef struct gpsq_model:
        pass
    # Gives a status, 0 for success. The parameters are contiguous. With too little memory
    # it fails and sets job.cramped; 1 MB serves every native set of a batch.
    int gpsq_read_traffic(gpsq_job *, const gpsq_model *, const double *, gpsq_traffic *)
