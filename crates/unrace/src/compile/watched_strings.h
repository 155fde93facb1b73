// Written by unrace. libstdc++ keeps the code of std::string in its prebuilt library, where accesses
// are not watched. With this setting the program compiles its own, as it does for other containers.
#pragma GCC system_header
#include_next <bits/c++config.h>
#undef _GLIBCXX_EXTERN_TEMPLATE
#define _GLIBCXX_EXTERN_TEMPLATE -1
