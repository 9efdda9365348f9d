"""One small body in the formats that no installed library writes.

It is the rectangle 0 < x < 5, 0 < y < 2 in two cells. "far" is the one beyond x = 2, and "roof" is
the edge y = 2. The nodes are numbered  4 5 6
                                        1 2 3
"""

import io

import numpy as np
from scipy.io import netcdf_file

POINTS = np.array([(x, y) for y in (0.0, 2.0) for x in (0.0, 2.0, 5.0)])


def table(rows, gap=" ", first=None):
    rows = [[*([] if first is None else [first + i]), *row] for i, row in enumerate(rows)]
    return "".join(gap.join(map(str, row)) + "\n" for row in rows)


def exodus(points=POINTS, kind="QUAD4", cells=((1, 2, 5, 4), (2, 3, 6, 5)), side=3):
    def names(*words):
        return np.array(words, "S33").view("S1").reshape(-1, 33)

    arrays = {f"coord{x}": column for x, column in zip("xyz", points.T, strict=False)}
    arrays |= {"eb_prop1": [3, 9], "eb_names": names("", "far"), "connect1": cells[:1]}
    arrays |= {"connect2": cells[1:], "ss_prop1": [1], "ss_names": names("roof")}
    arrays |= {"elem_ss1": [1, 2], "side_ss1": [side, side], "ns_prop1": [1], "node_ns1": [1, 4]}
    stream = io.BytesIO()
    file = netcdf_file(stream, "w")
    for name, values in arrays.items():
        values = np.asarray(values)
        for size in {*values.shape} - {*file.dimensions.values()}:
            file.createDimension(f"n{size}", size)
        code = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
        variable = file.createVariable(name, code, [f"n{size}" for size in values.shape])
        variable[:], variable.elem_type = values, kind
    file.flush()
    return stream.getvalue()


ASSEMBLY = """*Part, name=Tile
*Node
1, 0, 0
2, 2, 0
3, 2, 2
4, , 2
*Element, type=DC2D4, elset=Set-1
1, 1, 2, 3, 4
*Surface, name=East
1, S2
*End Part
*Part, name=Long
*Node
1, 0, 0
2, 2, 0
3, 2, 3
4, 0, 3
*Element, type=DC2D4, elset=far
7, 1, 2, 3, 4
*Elset, elset=Set-1, generate
1, 900000000
*End Part
*Assembly, name=All
*Instance, name=T, part=Tile
*End Instance
*Instance, name=L, part=Long
0, 2, 0
1, 1, 0, 1, 1, 1, -90
*End Instance
*Surface, type=ELEMENT, name=roof
T.1, S3
L.far, S4
*Nset, nset=roof, instance=T
1, 4
*Surface, name="West, cold"
L.7, S1
*Tie, name=glue
T.East, "West, cold"
*End Assembly
"""

TYPED = """*NODE, NSET=low
1, 0, 0
2, 2, 0
*SYSTEM
5, 0, 0, 5, 1, 0
*NODE, NSET=low
3, 0, 0
*SYSTEM
*NODE, NSET=high
21, 0, 2
23, 5, 2
*NODE, NSET=high, SYSTEM=C
22, 2.8284271247461903D0, 45
*NFILL
low, high, 2, 10
*ELEMENT, TYPE=CPS4,
 ELSET=seed
1, 1, 2,
12, 11
*ELGEN
1, 2, 1, 1, 2, 10, 2
*ELSET, ELSET=far
2, 4,
*NSET, NSET=roof
high
"""

NASTRAN = """SOL 153
CEND
BEGIN BULK
$HMNAME PROP                   8"far" 4
CORD2R,1,,2.,0.,0.,2.,0.,1.,+1
+1,2.,1.,0.
CORD2C  2       1       0.      0.      0.      0.      0.      1.
        1.      0.      0.
GRID,1,,0.,0.,0.
GRID*   2               1               0.              0.
*       0.
GRID    3       2       3.      -90.    0.
GRID\t4\t\t0.\t20.-1\t0.
GRID    5       1       .2+1
GRID,6,,5.,2.
CQUAD4,1,7,1,2,5,4
CQUAD4  2       8       2       3       6       5
CROD,3,9,4,5
CROD,4,9,5,6
$HMNAME PROP                   9"roof" 4
ENDDATA
"""

COMSOL = f"""0 1
0 0 1
4 Mesh # class
4 # version
2 # sdim
6
0
{table(POINTS)}2
3 edg
2 2
3 4
4 5
2
2
5
4 quad
4 2
0 1 3 4
1 2 4 5
2
1
2
0 0 1
9 Selection # class
0
3 far # Label
5 mesh1
2
1
2
0 0 1
9 Selection # class
0
4 roof # Label
5 mesh1
1
2
2
5
"""

NETGEN = f"""mesh3d
dimension
2
# surfnr bcnr domin domout np
surfaceelements
2
2 1 0 0 4 1 2 5 4
2 2 0 0 4 2 3 6 5
edgesegmentsgi2
2
3 0 5 4 -1 -1 1 0 1 0 1 1
4 0 6 5 -1 -1 2 0 1 0 1 1
points
6
{table(np.pad(POINTS, ((0, 0), (0, 1))))}materials
2
1 near
2 far
bcnames
2
3 roof
4 roof
endmesh
"""

SU2 = f"""% A comment
NDIME= 2
NPOIN= 6 6
{table(POINTS)}NELEM= 2
9 0 1 4 3
9 1 2 5 4 1
NMARK= 1
MARKER_TAG= roof
MARKER_ELEMS= 2
3 3 4
3 4 5
"""

MEDIT = f"""MeshVersionFormatted 0
Dimension 2
Identifier "Vertices of BAMG"
Vertices 6
{table([(*point, 0) for point in POINTS])}Edges 2
4 5 8 5 6 8
Quadrilaterals 2
1 2 5 4 1 2 3 6 5 7
VertexOnGeometricEdge 1
2 1 0.4
End
"""

DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="6">{}</vertices>
<cells size="4">{}</cells><domains>
<mesh_value_collection type="uint" dim="2" size="2">
<value cell_index="2" local_entity="0" value="7"/>
<value cell_index="3" local_entity="0" value="7"/></mesh_value_collection>
<mesh_value_collection type="uint" dim="1" size="2">
<value cell_index="1" local_entity="0" value="8"/>
<value cell_index="3" local_entity="0" value="8"/></mesh_value_collection></domains></mesh></dolfin>
""".format(
    "".join(f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(POINTS)),
    "".join(
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>'
        for i, (a, b, c) in enumerate([(0, 1, 4), (4, 3, 0), (1, 2, 5), (5, 4, 1)])
    ),
)


def xdmf(*grids):
    """Each grid is a name, a type, rows of nodes and their values."""

    def item(rows):
        shape = " ".join(map(str, np.shape(rows)))
        return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(rows)))}</DataItem>'

    return "<Xdmf><Domain>{}</Domain></Xdmf>".format(
        "".join(
            f'<Grid><Geometry GeometryType="XY">{item(POINTS)}</Geometry>'
            f'<Topology TopologyType="{kind}" BaseOffset="1">{item(nodes)}</Topology>'
            f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute></Grid>'
            for name, kind, nodes, values in grids
        )
    )


QUADS = "Quadrilateral", [(1, 2, 5, 4), (2, 3, 6, 5)]
NAMED, NUMBERED = ("far", "roof"), (7, 8)
# The content of each file, and what it calls the far cell and the roof.
SAMPLES = {
    "assembly.inp": (ASSEMBLY, NAMED),
    "typed.inp": (TYPED, NAMED),
    "a.dat": (NASTRAN, NAMED),
    "a.exo": (exodus(), NAMED),
    "a.mphtxt": (COMSOL, NAMED),
    "a.vol": (NETGEN, NAMED),
    "a.su2": (SU2, (None, "roof")),
    "a.mesh": (MEDIT, NUMBERED),
    "a.xml": (DOLFIN, NUMBERED),
    "a.xdmf": (xdmf(("c", *QUADS, [1, 7]), ("f", "Polyline", [(4, 5), (5, 6)], [8, 8])), NUMBERED),
}
