#include <fstream>
#include <iostream>
#include <string>
#include <vector>

namespace storage {
template <typename Byte> struct Table {
    __attribute__((noipa)) void scan_file() {
        std::ifstream file("data", std::ios::binary);
        std::vector<Byte> block(65536);
        while (file.read(block.data(), block.size())) {}
    }
};
}

int main() {
    for (std::string line; std::getline(std::cin, line);) {
        storage::Table<char>().scan_file();
        std::cout << "pass" << std::endl;
    }
}
