/* Preloaded into each rank, this counts its collective MPI calls, those of PETSc too.
   Every argument of those is a number or a pointer, so one signature passes them all on. */
#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i

long collectives;
int PMPI_Comm_size(long, int *);

#define COUNTED(name, comm)                        \
    int PMPI_##name(WORDS);                        \
    int MPI_##name(WORDS) {                        \
        int size;                                  \
        PMPI_Comm_size(comm, &size);               \
        collectives += size > 1;                   \
        return PMPI_##name(a, b, c, d, e, f, g, h, i); \
    }
#define BOTH(name, comm) COUNTED(name, comm) COUNTED(name##_c, comm) /* With large counts too. */

COUNTED(Barrier, a) COUNTED(Ibarrier, a)
BOTH(Bcast, e)
BOTH(Allreduce, f) BOTH(Iallreduce, f) BOTH(Scan, f) BOTH(Exscan, f) BOTH(Reduce_scatter_block, f)
BOTH(Reduce, g) BOTH(Allgather, g) BOTH(Alltoall, g)
BOTH(Gather, h) BOTH(Scatter, h) BOTH(Allgatherv, h)
BOTH(Gatherv, i) BOTH(Scatterv, i) BOTH(Alltoallv, i)
