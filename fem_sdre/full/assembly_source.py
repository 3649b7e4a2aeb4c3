"""The C source of a loop over all cells, around the kernel that FFCx writes for a form.

DOLFINx calls a kernel through a pointer, one cell at a time, and searches for each matrix entry.
This loop inlines the kernel, so that the compiler runs it on several cells at once.
"""

import re
from typing import Any, NamedTuple

import ffcx.compiler
import ffcx.options

_UNROLLED = 1000
"""The most entries times quadrature points for which the kernel's loops are unrolled. Beyond that,
unrolling costs many seconds to compile."""
_UNROLLED_MATRIX = 256
"""The most entries of a cell's matrix that are added to the rows by unrolled code. The time to
compile that grows faster than their square: 2 seconds for 256, and minutes for 2,000."""
_MOST_ENTRIES = 2**14
"""The most entries of a cell's matrix, or values that it reads. The loop keeps those of 16 cells on
the stack, which takes 2 MB of the usual 8."""

PRELUDE = r"""
#include <math.h>
#include <stdint.h>
#if defined(__AVX2__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTOR __attribute__((simd("notinbranch"))) double
VECTOR exp(double); VECTOR log(double); VECTOR sin(double); VECTOR cos(double);
VECTOR pow(double, double);
#endif
#define INLINE static inline __attribute__((always_inline))
INLINE double power(double x, double n) {
  if (__builtin_constant_p(n) && (n == 2 || n == 3 || n == 4 || n == 5))
    return x * x * (n > 2 ? x : 1) * (n > 3 ? x : 1) * (n > 4 ? x : 1);
  return pow(x, n);
}
#define pow power
#define EACH(i, n) _Pragma("GCC unroll 64") for (int i = 0; i < (n); ++i)
#define ROLLED(i, n) _Pragma("GCC unroll 1") for (int i = 0; i < (n); ++i)
"""

LOOP = r"""
enum { LANES = 16, ENTRIES = DOFS * (MATRIX ? DOFS : 1) };

/* Where each cell's entries lie within their rows. */
void locate(int64_t cells, const int32_t *dofs, const int64_t *starts, const int32_t *columns,
            PLACE *places) {
  for (int64_t cell = 0; cell < cells; ++cell, dofs += DOFS)
    for (int i = 0; i < DOFS; ++i)
      for (int j = 0; j < DOFS; ++j) {
        const int32_t *row = columns + starts[dofs[i]];
        int k = 0;
        for (int end = starts[dofs[i] + 1] - starts[dofs[i]]; end - k > 64;) /* a dense row */
          if (row[(k + end) / 2] > dofs[j]) end = (k + end) / 2; else k = (k + end) / 2;
        while (row[k] != dofs[j]) ++k;
        *places++ = k;
      }
}

void assemble(int64_t cells, const int32_t *dofs, const int32_t *nodes, const double *x,
              const int32_t **maps, const double **values, const double *restrict constants,
              const int64_t *starts, const PLACE *places, double *restrict out) {
  double X[3 * NODES][LANES], W[WIDTH + 1][LANES], T[ENTRIES][LANES];
  for (int64_t first = 0; first < cells; first += LANES) {
    for (int lane = 0; lane < LANES; ++lane) {
      const int64_t cell = first + lane < cells ? first + lane : first;
      EACH(i, NODES) EACH(k, AXES) X[3 * i + k][lane] = x[3L * nodes[cell * NODES + i] + k];
      GATHER
    }
    for (int lane = 0; lane < LANES; ++lane) {
      double A[ENTRIES], w[WIDTH + 1], corners[3 * NODES];
      EACH(i, ENTRIES) A[i] = 0;
      EACH(i, WIDTH) w[i] = W[i][lane];
      EACH(i, 3 * NODES) corners[i] = i % 3 < AXES ? X[i][lane] : 0;
      KERNELS
      EACH(i, ENTRIES) T[i][lane] = A[i];
    }
    for (int lane = 0; lane < LANES && first + lane < cells; ++lane) {
      const int32_t *rows = dofs + (first + lane) * DOFS;
      if (MATRIX) {
        const PLACE *at = places + (first + lane) * ENTRIES;
        EACH_ROW(i, DOFS) EACH(j, DOFS)
          out[starts[rows[i]] + at[i * DOFS + j]] += T[i * DOFS + j][lane];
      } else {
        EACH(i, DOFS) out[rows[i]] += T[i][lane];
      }
    }
  }
}
"""


class Sizes(NamedTuple):
    """What the loop takes from a form's spaces and mesh. Its signature does not tell it all."""

    dofs: int
    rank: int
    nodes: int
    axes: int
    coefficients: tuple[tuple[int, int], ...]
    """For each, its blocks in a cell and their size."""
    dense_rows: bool
    """Whether the space has ODE states, which are its only discontinuous components."""

    @classmethod
    def of(cls, form: Any) -> "Sizes":
        space, rank = form.arguments()[0].ufl_function_space(), len(form.arguments())
        geometry, maps = space.mesh.geometry, (f.function_space.dofmap for f in form.coefficients())
        blocks = tuple((dofmap.list.shape[1], dofmap.bs) for dofmap in maps)
        dense = any(part.discontinuous for part in space.ufl_element().sub_elements)
        return cls(
            space.dofmap.list.shape[1], rank, geometry.cmaps[0].dim, geometry.dim, blocks, dense
        )

    @property
    def are_small(self) -> bool:
        """Whether the loop has room for such cells."""
        values = sum(count * block for count, block in self.coefficients)
        return max(self.dofs**self.rank, values, 3 * self.nodes) <= _MOST_ENTRIES


def ffcx_options() -> dict[str, Any]:
    """FFCx's options, with any from the user's files."""
    return dict(ffcx.options.get_options({"scalar_type": "float64"}))


def loop_source(form: Any) -> str | None:
    """The C source for a form of cell integrals whose arguments lie in one space without blocks."""
    sizes = Sizes.of(form)
    code = ffcx.compiler.compile_ufl_objects([form], options=ffcx_options())[0][1]
    kernels = re.findall(r"^void (tabulate_tensor_\w+)\(", code, re.MULTILINE)
    if not kernels:
        raise ValueError("FFCx wrote no kernel")
    # FFCx leaves out the coefficients that its simplifications have removed.
    used = re.search(r"int original_coefficient_position_\w+\[\d+\] = \{(.*?)\}", code)
    gather, width = "", 0
    for k in map(int, used[1].split(",")) if used else ():
        count, block = sizes.coefficients[k]
        gather += (
            f"EACH(i, {count}) EACH(k, {block}) W[{width} + {block} * i + k][lane] = "
            f"values[{k}][{block}L * maps[{k}][cell * {count} + i] + k];"
        )
        width += count * block
    points = sum(map(int, re.findall(r"double weights_\w+\[(\d+)\]", code)))
    if points * sizes.dofs**sizes.rank <= _UNROLLED:
        code = code.replace("for (int ", '_Pragma("GCC unroll 64") for (int ')
    macros = {
        "DOFS": sizes.dofs,
        "MATRIX": int(sizes.rank == 2),
        "NODES": sizes.nodes,
        "AXES": sizes.axes,
        "EACH_ROW": "EACH" if sizes.dofs**sizes.rank <= _UNROLLED_MATRIX else "ROLLED",
        "PLACE": "uint32_t" if sizes.dense_rows else "uint16_t",
        "WIDTH": width,
        "GATHER": gather,
        "KERNELS": "".join(f"{name}(A, w, constants, corners, 0, 0, 0);" for name in kernels),
    }
    code = code.replace("\nvoid tabulate_tensor_", "\nINLINE void tabulate_tensor_")
    return PRELUDE + code + "".join(f"#define {n} {text}\n" for n, text in macros.items()) + LOOP
