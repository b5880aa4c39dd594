"""The words of Gmsh's script language that an untrusted script may use, as of Gmsh 4.15.

Gmsh's lexer knows some words as keywords. Any other is a name: of a variable, or of a command if an operand
follows it, as in `Merge "part.step";`. A word that a later Gmsh adds is therefore an unknown name here, and
is refused where it stands as a command.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONTROL = _words("If ElseIf Else EndIf For In EndFor Macro Function Return Call Abort")

STRING_FUNCTIONS = _words("""
    AbsolutePath CodeName CurrentDir CurrentDirectory CurrentFileName DefineString DirName FixRelativePath
    GetEnv GetForcedStr GetString GetStringValue GmshExecutableName LowerCase LowerCaseIn N2S NameStruct
    NameToString OnelabAction Sprintf Str StrCat StrChoice StrPrefix StrRelative StrReplace StrSub Today
    UpperCase
""")

_NUMBERS = _words("""
    Abs Acos ArcCos ArcSin ArcTan ArcTan2 Asin Atan Atan2 Catenary Ceil Cos Cosh Cpu DimNameSpace Exists Exp
    Fabs Find Floor Fmod GMSH_MAJOR_VERSION GMSH_MINOR_VERSION GMSH_PATCH_VERSION GetForced GetNumber GetValue
    Hypot LinSpace List Log Log10 LogSpace MPI_Rank MPI_Size Max Memory Min Modulo Pi Rand Round Sin Sinh Sqrt
    Step StrCmp StrFind StrLen Tan Tanh TestLevel TotalMemory Unique
    newc newcl newf newl newll newp newreg news newsl newv
""")

_PARAMETERS = _words("Append DefineConstant DefineNumber SetNumber SetString Struct UndefineConstant")

_GEOMETRY = _words("""
    Affine BSpline Bezier Block BooleanCoherence BooleanCommon BooleanCut BooleanDifference BooleanFragments
    BooleanFuse BooleanIntersection BooleanSection BooleanUnion BoundingBox Box CatmullRom CenterOfMass
    Chamfer Circle Closest Coherence Compound Cone Coordinates Curvature Curve Cylinder Degenerated Delete
    Dilate Disk Ellipse Ellipsis Ellipsoid Euclidean Euclidian Extrude Fillet GeoEntity HealShapes Hole
    Intersect Knots Levelset Line Mass MatrixOfInertia NewModel Normal Nurbs Order Parametric Parent Physical
    Plane Point PolarSphere Quadric Rectangle Recursive Rotate Ruled SetFactory SetMaxTag SetTag Sewing Sphere
    Spline Split Surface Symmetry SyncModel ThickSolid ThruSections Torus Translate Using Volume Wedge Wire
""")

_MESHING = _words("""
    AdaptMesh Betti Characteristic ClassifySurfaces Cohomology CreateGeometry CreateMeshEdges CreateMeshFaces
    CreateTopology Elliptic Field Homology Layers Length MeshAlgorithm MeshSize MeshSizeFromBoundary Periodic
    Recombine RecombineMesh RefineMesh RelocateMesh RenumberMeshElements RenumberMeshNodes ReorientMesh
    Reverse ReverseMesh ScaleLastLayer SetPartition Smoother Transfinite TransformMesh
""")

_DISPLAY = _words("""
    Alias AliasWithOptions Color ColorTable Combine CopyOptions Draw Hide INTERPOLATION_SCHEME SetChanged Show
    T2 T3 TIME TextAttributes UnsplitWindow Error Warning
""")

# Keywords whose effect the guard checks, and those that take the name of a file to read.
GUARDED = _words("Exit Plugin Printf")
FILE_FUNCTIONS = _words("FileExists ListFromFile ShapeFromFile")

HARMLESS_KEYWORDS = CONTROL | STRING_FUNCTIONS | _NUMBERS | _PARAMETERS | _GEOMETRY | _MESHING | _DISPLAY

# Keywords that cannot begin an operand, so that the name before them is a variable.
INFIXES = _words("Affine In Knots Order Plane Rotate Translate Using")

# Names that are harmless with an operand.
HARMLESS_COMMANDS = _words("""
    Background BoundaryLayer CreateOverlaps Mesh OptimizeMesh PartitionMesh SetOrder View
    Beta Beta_HWall Bump Bump_HWall Power Progression Progression_HWall
    SetCurrentWindow SplitCurrentWindowHorizontal SplitCurrentWindowVertical
""")
LOADERS = _words("Include Merge MergeWithBoundingBox")
SKIPPED_COMMANDS = _words("Save SetName")  # the model's name is that of the files that Gmsh writes unasked

PLUGINS = _words("Crack")

FIELDS = _words("""
    Attractor AttractorAnisoCurve Ball BoundaryLayer Box Constant Curvature Cylinder Distance Extend Frustum
    Gradient IntersectAniso Laplacian LonLat MathEval MathEvalAniso Max MaxEigenHessian Mean Min MinAniso
    Octree Param PostView Restrict Structured Threshold
""")

# Options with a number or a colour are harmless in these categories.
OPTION_CATEGORIES = _words("Color General Geometry Mesh PostProcessing Print View")

# The options with a text that is a formula, a label or a setting of the window, which is never opened.
TEXT_OPTIONS = _words("""
    F FX FY FZ M11 M12 M13 M22 M23 M33 m11 m12 m13 m22 m23 m33
    OCCSTEPAuthor OCCSTEPAuthorization OCCSTEPDescription OCCSTEPImplementationLevel OCCSTEPModelName
    OCCSTEPOrganization OCCSTEPOriginatingSystem OCCSTEPPreprocessorVersion OCCSTEPSchemaIdentifier
    OCCSTEPTimeStamp OCCTargetUnit PipeDefaultTrihedron
    Attributes AxesFormatX AxesFormatY AxesFormatZ AxesLabelX AxesLabelY AxesLabelZ BackgroundImageFileName
    DefaultFileName Display DoubleClickedCommand DoubleClickedCurveCommand DoubleClickedGraphPointCommand
    DoubleClickedLineCommand DoubleClickedPointCommand DoubleClickedSurfaceCommand DoubleClickedVolumeCommand
    FltkTheme Format GeneralizedRaiseX GeneralizedRaiseY GeneralizedRaiseZ GraphPointCommand GraphicsFont
    GraphicsFontEngine GraphicsFontTitle Group Name NumberFormat ParameterCommand ScriptingLanguages
    TextEditor
""")

# The rest of the lexer's keywords, with why each is refused wherever it stands.
REFUSED_KEYWORDS = {
    "OnelabRun": "runs a program",
    "S2N": "can spell any command",
    "StringToName": "can spell any command",
}

# Only for clearer messages: a command is refused because it is not among the harmless ones.
REASONS = {
    **dict.fromkeys(["System", "SystemCall", "NonBlockingSystemCall", "ExternalProcess"], "runs a program"),
    **dict.fromkeys(["Print", "CreateDir", "LogFileName", "AutomaticMeshSizeField"], "writes files"),
}
