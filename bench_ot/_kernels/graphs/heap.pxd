"""A 4-ary heap of nodes, whose keys may fall."""

from libc.math cimport INFINITY

cdef struct Heap:
    double* keys  # each of the four after the last is +inf
    int* nodes
    int* places  # of each node; -1 if it is not in the heap
    int size


cdef inline void lower(Heap* heap, int node, double key) noexcept nogil:
    """Inserts the node, or lowers its key."""
    cdef int above, place = heap.places[node]
    if place < 0:
        place = heap.size
        heap.size += 1
    while place:
        above = (place - 1) >> 2
        if heap.keys[above] <= key:
            break
        put(heap, place, heap.nodes[above], heap.keys[above])
        place = above
    put(heap, place, node, key)


cdef inline void put(Heap* heap, int place, int node, double key) noexcept nogil:
    heap.keys[place], heap.nodes[place], heap.places[node] = key, node, place


cdef inline int pop(Heap* heap) noexcept nogil:
    cdef double* keys = heap.keys
    cdef int size = heap.size - 1, top = heap.nodes[0], place = 0, left, right
    cdef double key = keys[size]
    heap.size, keys[size] = size, INFINITY
    while 4 * place + 1 < size:
        # The least child is found without a branch, which could not be predicted.
        left = 4 * place + 1
        right = left + 2 + (keys[left + 3] < keys[left + 2])
        left += keys[left + 1] < keys[left]
        left += (right - left) & -<int>(keys[right] < keys[left])
        if keys[left] >= key:
            break
        put(heap, place, heap.nodes[left], keys[left])
        place = left
    if size:
        put(heap, place, heap.nodes[size], key)
    heap.places[top] = -1
    return top


cdef inline void clear(Heap* heap) noexcept nogil:
    while heap.size:
        heap.size -= 1
        heap.keys[heap.size], heap.places[heap.nodes[heap.size]] = INFINITY, -1
