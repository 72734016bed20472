#ifndef GPSQ_STATUS_CODES
#define GPSQ_STATUS_CODES
/* Results are valid for GPSQ_OK and GPSQ_UNVERIFIED, and NaN otherwise. */
enum {
{% for status in statuses %}
    GPSQ_{{ status.name }} = {{ status.value }}{{ "" if loop.last else "," }} /* {{ meanings[status] }} */
{% endfor %}
};
#endif
