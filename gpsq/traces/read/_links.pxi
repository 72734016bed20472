# Part of _packets.pyx: the way from a link's header to the IP header.

cdef enum:  # link types
    ETHERNET = 1
    WIFI = 105
    COOKED = 113
    PRISM = 119
    RADIOTAP = 127
    AVS = 163
    PPI = 192
    COOKED2 = 276

cdef enum:  # ethertypes
    LLC = 4  # Linux's number for it
    LEAST_ETHERTYPE = 0x0600
    IPV4 = 0x0800
    ARP = 0x0806
    IPV6 = 0x86DD
    MPLS = 0x8847
    MPLS_MULTICAST = 0x8848
    PPPOE = 0x8864

cdef enum:  # where else the way may end
    NO_IP = 0
    CUT = 1 << 16
    # These and all above could not be opened. The last two are added to a number.
    ENCRYPTED = 2 << 16
    WIFI_PAYLOAD = 3 << 16
    MPLS_PAYLOAD = 4 << 16
    PPP_PROTOCOL = 5 << 16
    LINK_TYPE = 6 << 16

# The bytes before the IP header, for links that do not name the network protocol in two bytes.
cdef dict BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}

# Of a frame's ``size`` bytes, ``n`` are at ``p``. What starts ``at`` there is of this ``kind``.
cdef struct Frame:
    Bytes p
    Py_ssize_t n, size, at
    uint32_t kind, wrapper, vlan


cdef str unopened_name(uint32_t kind):
    if kind >= LINK_TYPE:
        return f"link type {kind - LINK_TYPE}"
    if kind >= PPP_PROTOCOL:
        return f"PPP protocol {kind - PPP_PROTOCOL:#06x}"
    names = {ENCRYPTED: "encrypted Wi-Fi", WIFI_PAYLOAD: "Wi-Fi payload", MPLS_PAYLOAD: "MPLS payload"}
    return names.get(kind, f"ethertype {kind:#06x}")


cdef inline bint may_hide_ip(uint32_t kind) noexcept:
    return kind >= LEAST_ETHERTYPE and kind not in (
        IPV4, IPV6, CUT, ARP,
        0x0842, 0x8035, 0x8863, 0x888E, 0x88C7, 0x890D,  # waking, addresses and logging in
        0x22EA, 0x22F4, 0x6002, 0x88CC, 0x88F5, 0x88F6, 0x893A,  # neighbours and reservations
        0x8808, 0x8809, 0x8899, 0x88F7, 0x8902, 0x9000,  # pauses, bonds, loops and clocks
        0x887B, 0x88E1, 0x8912,  # power-line adapters
    )


cdef inline bint is_vlan(uint32_t kind) noexcept:
    return kind in (0x8100, 0x88A8, 0x9100)


cdef inline bint holds(Frame* f, Py_ssize_t length) noexcept:
    if f.at + length > f.n:
        f.kind = CUT
    return f.kind != CUT


cdef inline void open_ethernet(Frame* f) noexcept:
    if f.at + 14 <= f.n:
        f.at += 14
        read_type(f)


cdef inline void read_type(Frame* f) noexcept:
    """From the two bytes just passed, which may be a length instead."""
    f.kind = u16(f.p + f.at - 2, True)
    if f.kind < LEAST_ETHERTYPE:
        f.kind = LLC


cdef void unwrap(Frame* f) noexcept:
    while True:
        if is_vlan(f.kind) and holds(f, 4):
            if not f.vlan and not f.wrapper:
                f.vlan = (u16(f.p + f.at, True) & 0xFFF) + 1
            f.at += 4
            read_type(f)
        elif f.kind == PPPOE and holds(f, 8):
            open_pppoe(f)
        elif f.kind == MPLS or f.kind == MPLS_MULTICAST:
            open_mpls(f)
        elif f.kind == LLC:
            open_llc(f, NO_IP)
        else:
            return


cdef void open_llc(Frame* f, uint32_t otherwise) noexcept:
    """Only a SNAP header of RFC 1042 or 802.1H names an ethertype."""
    cdef Bytes p = f.p + f.at
    f.kind = otherwise
    if f.at + 8 <= f.n and u32(p, True) == 0xAAAA0300U and u16(p + 4, True) in (0, 0xF8):
        f.at += 8
        read_type(f)


cdef void open_pppoe(Frame* f) noexcept:
    cdef Bytes p = f.p + f.at + 6
    cdef bint compressed = p[0] & 1
    cdef uint32_t protocol = p[0] if compressed else u16(p, True)
    f.at += 7 if compressed else 8
    f.wrapper = f.wrapper or PPPOE
    if protocol == 0x21:
        f.kind = IPV4
    elif protocol == 0x57:
        f.kind = IPV6
    elif protocol in (0x281, 0x283):
        f.kind = MPLS
    else:  # the upper half of the numbers controls the link
        f.kind = NO_IP if protocol >= 0x8000 else PPP_PROTOCOL + protocol


cdef void open_mpls(Frame* f) noexcept:
    """Labels do not say what they carry, and an Ethernet address may start as an IP header does."""
    f.wrapper = f.wrapper or MPLS
    while holds(f, 5):
        f.at += 4
        if f.p[f.at - 2] & 1:  # the bottom of the stack
            break
    if f.kind == CUT:
        return
    cdef Bytes p = f.p + f.at
    cdef int version = p[0] >> 4
    cdef Py_ssize_t length = -1, left = f.size - f.at
    if version == 4 and p[0] & 15 >= 5 and holds(f, 20):
        length = u16(p + 2, True)
    elif version == 6 and holds(f, 20):
        length = u16(p + 4, True) + 40
    if length != left and version == 0 and is_ethernet(f, f.at + 4):  # behind a control word
        f.at += 4
        open_ethernet(f)
    elif length != left and is_ethernet(f, f.at):
        open_ethernet(f)
    elif 0 <= length <= left:
        f.kind = IPV4 if version == 4 else IPV6
    elif f.kind != CUT:  # 0x10 starts the channel that monitors the path
        f.kind = NO_IP if p[0] == 0x10 else MPLS_PAYLOAD


cdef bint is_ethernet(Frame* f, Py_ssize_t at) noexcept:
    """Whether a known ethertype is in its place, and is borne out by the byte after it."""
    at += 12
    while at + 3 <= f.n and is_vlan(u16(f.p + at, True)):
        at += 4
    if at + 3 > f.n:
        return False
    cdef uint32_t kind = u16(f.p + at, True), first = f.p[at + 2]
    return (
        (kind == IPV4 and 0x45 <= first <= 0x4F)
        or (kind == IPV6 and first >> 4 == 6)
        or (kind == PPPOE and first == 0x11)
        or (kind == ARP and first == 0)
    )


cdef void open_radio(Frame* f, uint32_t link) noexcept:
    """What the receiver wrote before the frame was never sent, so it is taken off the size."""
    cdef Py_ssize_t length = 0
    cdef uint32_t inner = WIFI
    if not holds(f, 8):
        return
    if link == RADIOTAP or link == PPI:
        length = u16(f.p + 2, False) if f.p[0] == 0 else 0
        inner = u32(f.p + 4, False) & 0xFFFF if link == PPI else WIFI
    elif u32(f.p, True) >> 4 == 0x8021100:  # AVS, which may pass for Prism
        length = u32(f.p + 4, True)
    elif link == PRISM:  # in the byte order of its host
        length = min(u32(f.p + 4, True), u32(f.p + 4, False))
    if not 8 <= length <= f.size:
        f.kind = LINK_TYPE + link
        return
    f.at = min(length, f.n)
    cdef bint padded = link == RADIOTAP and radiotap_flags(f.p, f.at) & 0x20
    f.p, f.n, f.size, f.at = f.p + f.at, f.n - f.at, f.size - length, 0
    if inner == WIFI:
        open_wifi(f, padded)
    elif inner == ETHERNET:
        open_ethernet(f)
    else:
        f.kind = LINK_TYPE + inner


cdef uint8_t radiotap_flags(Bytes p, Py_ssize_t n) noexcept:
    cdef Py_ssize_t at = 8
    while at < n and p[at - 1] & 0x80:  # another word says which fields are present
        at += 4
    if p[4] & 1:  # an aligned timer comes first
        at = (at + 7) // 8 * 8 + 8
    return p[at] if p[4] & 2 and at < n else 0


cdef void open_wifi(Frame* f, bint padded) noexcept:
    if not holds(f, 2) or f.p[0] & 0x4F != 0x08:  # only data frames that have a body
        return
    cdef uint8_t flags = f.p[1]
    cdef bint has_qos = f.p[0] >> 7
    cdef Py_ssize_t qos = 30 if flags & 3 == 3 else 24
    f.at = qos + has_qos * (6 if flags & 0x80 else 2)
    if padded:
        f.at += f.at % 4
    if flags & 0x40:
        f.kind = ENCRYPTED
    elif holds(f, 8):
        if has_qos and f.p[qos] & 0x80:  # several packets in one frame
            f.kind = WIFI_PAYLOAD
        else:
            open_llc(f, WIFI_PAYLOAD)
