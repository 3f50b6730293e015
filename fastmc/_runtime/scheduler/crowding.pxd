# Notices when threads do not get their cores, as on a machine that others keep busy.
#
# Threads that wait for each other are then far slower than one thread, since each wait lasts until
# the system gives the other its turn. So every thread reports the time that it lost in a slice, and
# if that is much, the next slices go with fewer. A pause that grows keeps new tries cheap.

cdef extern from "base/cores.h" nogil:
    double fm_thread_seconds()
    int fm_excess_threads()
    void fm_relax()
    int fm_float_mode()
    void fm_set_float_mode(int mode)


cdef extern from *:
    """
    #define FM_LEAST_LOSS 0.002      /* seconds; waking a thread on a free core may take so long */
    #define FM_LEAST_LOST_SHARE 0.25 /* of a slice */
    #define FM_FIRST_PAUSE 0.05
    #define FM_LONGEST_PAUSE 3.0
    #define FM_LOAD_LIFETIME 0.01
    """
    const double FM_LEAST_LOSS, FM_LEAST_LOST_SHARE, FM_FIRST_PAUSE, FM_LONGEST_PAUSE
    const double FM_LOAD_LIFETIME


cdef struct Crowding:
    int cores             # that the last starved team got
    double until, pause   # for which that holds, and for how long it did
    int spinning          # our own threads that OpenMP may still keep busy
    bint is_overloaded    # by the system's count of runnable threads
    double load_expires


cdef inline int usable_threads(Crowding* crowding, int wanted, double now) noexcept nogil:
    """How many threads can expect a core each."""
    if now >= crowding.load_expires:
        # One more may be BLAS's, or the system's for a moment.
        crowding.is_overloaded = fm_excess_threads() > max(crowding.spinning, 1)
        crowding.load_expires = now + FM_LOAD_LIFETIME
    if crowding.is_overloaded:
        return 1
    return min(wanted, crowding.cores) if now < crowding.until else wanted


cdef inline void note_slice(Crowding* crowding, const double* lost, int team, double length,
                            double now) noexcept nogil:
    """`lost` has the seconds for which each thread of the team was ready, but had no core."""
    cdef int k, starved = 0
    cdef double cores = team
    for k in range(team):
        starved += lost[k] > max(FM_LEAST_LOSS, FM_LEAST_LOST_SHARE * length)
        cores -= lost[k] / length
    crowding.spinning = team - 1
    if starved:
        crowding.cores = max(1, min(<int>cores, team - 1))
        crowding.pause = min(max(4 * crowding.pause, FM_FIRST_PAUSE), FM_LONGEST_PAUSE)
        crowding.until = now + crowding.pause
    elif now >= crowding.until:
        crowding.pause = max(crowding.pause - 16 * length, 0)
