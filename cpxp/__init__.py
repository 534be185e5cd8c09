__version__ = "0.1.0"
from ._tasks.locate import locate
from ._tasks.methods import *
from ._tasks.parts import *
from ._studies.simulate import *
from ._studies.design import Design
from ._front.api import *
